//! A role's `[http]` table, and the token that guards it.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use dssp_files::config::anchor_all;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpConfig {
    /// Port 0 picks a free one.
    pub listen: SocketAddr,
    /// Holds the bearer token, and is made if absent. By default it is named after the role's store.
    pub token_file: Option<PathBuf>,
    /// Set both for TLS.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// Permits no TLS off loopback.
    #[serde(default)]
    pub allow_plaintext: bool,
    /// Serves `/metrics` with no token, so that Prometheus need not hold one.
    #[serde(default)]
    pub public_metrics: bool,
}

impl From<SocketAddr> for HttpConfig {
    fn from(listen: SocketAddr) -> Self {
        Self {
            listen,
            token_file: None,
            cert_file: None,
            key_file: None,
            allow_plaintext: false,
            public_metrics: false,
        }
    }
}

/// A browser sends no fragment to any server, so the token reaches no log or proxy.
pub(crate) fn link(url: &str, token: &str) -> String {
    format!("{url}/#token={token}")
}

impl HttpConfig {
    /// Settles the table of a role whose store is at `store`, if there is one.
    pub fn settle(table: &mut Option<Self>, directory: &Path, store: &Path) -> Result<()> {
        let Some(this) = table else { return Ok(()) };
        anchor_all(directory, [&mut this.token_file, &mut this.cert_file, &mut this.key_file]);
        this.token_file.get_or_insert_with(|| store.with_extension("token"));
        this.identity().map(drop).context("in the [http] table")
    }

    pub(crate) fn identity(&self) -> Result<Option<(&Path, &Path)>> {
        dssp_broker::tls::identity(self.listen, (&self.cert_file, &self.key_file), self.allow_plaintext)
    }

    pub(crate) fn token(&self) -> Result<String> {
        let path = self.token_file.as_deref().context("no `token_file` is set")?;
        if !path.exists() {
            dssp_files::create_new(path, BASE64_URL_SAFE_NO_PAD.encode(dssp_broker::random_bytes::<24>()?))?;
        }
        let token = dssp_files::read_secret(path)?;
        let plain = token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte));
        ensure!(
            plain && (16..=512).contains(&token.len()),
            "{} must hold 16 to 512 letters, digits and `-._~+/=`; remove it to have a token made",
            path.display()
        );
        Ok(token)
    }

    pub(crate) fn url(&self, bound: SocketAddr) -> String {
        let scheme = if self.cert_file.is_some() { "https" } else { "http" };
        if bound.ip().is_unspecified() {
            format!("{scheme}://localhost:{}", bound.port())
        } else {
            format!("{scheme}://{bound}")
        }
    }

    /// The console's address with the token in it, whether or not the role is running.
    pub fn link(table: Option<&Self>) -> Result<String> {
        let this =
            table.context("the config has no [http] table; add one with `listen = \"127.0.0.1:8080\"`")?;
        ensure!(
            this.listen.port() != 0,
            "[http] `listen` has port 0, so only the running role knows its address"
        );
        Ok(link(&this.url(this.listen), &this.token()?))
    }
}
