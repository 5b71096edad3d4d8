//! Internal to DSSP. Each role's HTTP listener: health, metrics, the role's own routes, and the console.

mod config;
mod listener;
pub mod metrics;
mod reply;
mod routes;

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
pub use config::HttpConfig;
use dssp_broker::Owned;
use metrics::Metrics;
pub use reply::{Failure, JSON, body, json, json_with};
pub use routes::Page;

/// What every role says of itself.
pub trait Watched: Send + Sync + 'static {
    /// Whether it can do its job, or why not. Anyone may ask, so the reason names nobody.
    fn readiness(&self) -> Result<(), &'static str>;

    fn measure(&self, metrics: &mut Metrics);
}

/// A running listener, which stops when it is dropped.
pub struct Web {
    url: String,
    link: String,
    _listening: Owned,
}

impl Web {
    /// Serves health and metrics, if the role's config has an `[http]` table.
    pub async fn start(config: Option<&HttpConfig>, role: Arc<dyn Watched>) -> Result<Option<Self>> {
        Self::start_with(config, role, None, Router::new()).await
    }

    /// Also serves a console, and `api` to those who have the token.
    pub async fn start_with(
        config: Option<&HttpConfig>,
        role: Arc<dyn Watched>,
        page: Option<Page>,
        api: Router,
    ) -> Result<Option<Self>> {
        let Some(config) = config else { return Ok(None) };
        let token = config.token()?;
        let (address, listening) =
            listener::start(config, routes::all(config, &token, role, page, api)).await?;
        let url = config.url(address);
        tracing::info!("serving HTTP on {url}");
        Ok(Some(Self { link: config::link(&url, &token), url, _listening: listening }))
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The console's address, with the token in it.
    pub fn link(&self) -> &str {
        &self.link
    }
}
