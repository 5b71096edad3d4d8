//! An HTTP client with a role's token.

use std::{
    io::{BufRead, BufReader},
    path::Path,
};

use serde_json::Value;

use super::PATIENCE;

#[derive(Clone)]
pub(crate) struct Http {
    pub url: String,
    pub token: String,
    pub headers: Vec<(&'static str, String)>,
}

impl Http {
    pub(crate) fn new(url: &str, token_file: &Path) -> Self {
        Self { url: url.to_owned(), token: std::fs::read_to_string(token_file).unwrap(), headers: Vec::new() }
    }

    pub(crate) fn link(&self) -> String {
        format!("{}/#token={}", self.url, self.token)
    }

    pub(crate) fn try_send(
        &self,
        method: &str,
        path: &str,
        body: &str,
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let config = ureq::config::Config::builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(PATIENCE));
        let mut request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let token = (!self.token.is_empty()).then(|| ("authorization", format!("Bearer {}", self.token)));
        for (name, value) in self.headers.iter().chain(&token) {
            request = request.header(*name, value);
        }
        let agent = config.build().new_agent();
        if body.is_empty() {
            agent.run(request.body(()).unwrap())
        } else {
            agent.run(request.body(body).unwrap())
        }
    }

    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let mut response = self.try_send(method, path, body).unwrap();
        (
            response.status().as_u16(),
            response.body_mut().with_config().limit(u64::MAX).read_to_string().unwrap(),
        )
    }

    /// The reply to a request that must have this status.
    #[track_caller]
    pub(crate) fn json(&self, status: u16, method: &str, path: &str, body: &str) -> Value {
        let (found, text) = self.send(method, path, body);
        assert_eq!(found, status, "{method} {path}: {text:.300}");
        serde_json::from_str(&text).unwrap()
    }

    /// The lines of a stream of server-sent events, but for comments and blank ones.
    pub(crate) fn events(&self, path: &str) -> impl Iterator<Item = String> + use<> {
        let response = self.try_send("GET", path, "").unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let lines = BufReader::new(response.into_body().into_reader()).lines().map(Result::unwrap);
        lines.filter(|line| !line.is_empty() && !line.starts_with(':'))
    }
}
