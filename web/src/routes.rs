//! The routes that every role has, and the token's guard around all that shows data.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header},
    middleware::{Next, from_fn, map_response},
    response::{IntoResponse, Response},
    routing::get,
};
use dssp_schemas::{Answer, Code, Error};
use ring::digest::{SHA256, digest};

use crate::{Failure, HttpConfig, Watched, json_with, metrics::Metrics};

/// Whose console a role serves.
#[derive(Debug, Clone, Copy)]
pub enum Page {
    Buyer,
    Domain,
}

macro_rules! assets {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../console/", $name)))),*] };
}

/// The console's files hold no data, so they need no token.
fn console(page: Page) -> Router {
    let index = match page {
        Page::Buyer => include_str!("../console/buyer.html"),
        Page::Domain => include_str!("../console/domain.html"),
    };
    let files = assets!(
        "console.css",
        "icon.svg",
        "api.js",
        "dom.js",
        "chart.js",
        "buyer.js",
        "ask.js",
        "live.js",
        "domain.js"
    );
    files.into_iter().chain([("", index)]).fold(Router::new(), |router, (name, text)| {
        let kind = match name.rsplit('.').next() {
            Some("css") => "text/css; charset=utf-8",
            Some("js") => "text/javascript; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        router.route(&format!("/{name}"), get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }))
    })
}

/// Hashes are compared, so that the time taken says nothing of the token.
fn has_token(request: &Request, expected: &[u8]) -> bool {
    let given =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, token)| {
        scheme.eq_ignore_ascii_case("bearer") && digest(&SHA256, token.trim().as_bytes()).as_ref() == expected
    })
}

async fn harden(response: Response) -> impl IntoResponse {
    let policy = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, response)
}

pub(crate) fn all(
    config: &HttpConfig,
    token: &str,
    role: Arc<dyn Watched>,
    page: Option<Page>,
    api: Router,
) -> Router {
    let (watched, expected) = (role.clone(), digest(&SHA256, token.as_bytes()));
    let ready = move || async move {
        match watched.readiness() {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
        }
    };
    let measure = move || async move {
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], Metrics::of(&*role))
    };
    let guard = from_fn(move |request: Request, next: Next| async move {
        if has_token(&request, expected.as_ref()) {
            return next.run(request).await;
        }
        Failure(Error::new(
            Code::UNAUTHORIZED,
            "send `Authorization: Bearer TOKEN`, with the token from the role's token file",
        ))
        .into_response()
    });
    let open = page
        .map(console)
        .unwrap_or_default()
        .route("/healthz", get(|| async { "alive\n" }))
        .route("/readyz", get(ready));
    let metrics = Router::new().route("/metrics", get(measure));
    let (open, guarded) =
        if config.public_metrics { (open.merge(metrics), api) } else { (open, api.merge(metrics)) };
    let refuse = |status, why: &'static str| {
        move || async move { json_with(status, &Answer::from(Error::new(Code::NOT_FOUND, why))) }
    };
    let guarded = guarded
        .fallback(refuse(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(refuse(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route takes other methods; see the `Allow` header",
        ));
    open.merge(guarded.layer(guard)).layer(map_response(harden))
}
