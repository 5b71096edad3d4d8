//! Headless Chromium, driven through `chromedriver`.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{Dir, Http, Process, free_ports, until};

pub(crate) struct Browser {
    session: Http,
    _driver: Process,
}

impl Browser {
    pub(crate) fn start(dir: &Dir) -> Self {
        let port = free_ports();
        let mut driver = dir.start(&mut dir.program("chromedriver", &format!("--port={port}")));
        driver.until_logged("started successfully");
        let mut session = Http {
            url: format!("http://127.0.0.1:{port}/session"),
            token: String::new(),
            headers: Vec::new(),
        };
        // No name resolves, so a page that needed the internet would fail here.
        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--hide-scrollbars",
            "--no-proxy-server",
            "--window-size=1360,1330",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}}}});
        let made = session.json(200, "POST", "", &wanted.to_string());
        session.url += &format!("/{}", made["value"]["sessionId"].as_str().unwrap());
        Self { session, _driver: driver }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.session.json(200, "POST", path, &body.to_string())["value"].take()
    }

    pub(crate) fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    fn element(&self, xpath: &str) -> String {
        let found = self.post("/element", json!({"using": "xpath", "value": xpath}));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    pub(crate) fn click(&self, xpath: &str) {
        self.post(&(self.element(xpath) + "/click"), json!({}));
    }

    pub(crate) fn type_into(&self, xpath: &str, text: &str) {
        self.post(&(self.element(xpath) + "/value"), json!({"text": text}));
    }

    /// Waits until the element that `selector` finds shows `text`.
    #[track_caller]
    pub(crate) fn until_shown(&self, selector: &str, text: &str) {
        until(&format!("{selector} shows {text}"), || {
            self.evaluate(&format!("document.querySelector('{selector}')?.innerText"))
                .as_str()
                .is_some_and(|shown| shown.contains(text))
        });
    }

    /// What scripts have thrown, and what the page's policy or the network has refused.
    pub(crate) fn errors(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"}))
    }

    /// Saves the page in both themes, under `target/tmp`.
    pub(crate) fn screenshots(&self, name: &str) {
        for theme in ["light", "dark"] {
            let media = json!({"features": [{"name": "prefers-color-scheme", "value": theme}]});
            self.post("/goog/cdp/execute", json!({"cmd": "Emulation.setEmulatedMedia", "params": media}));
            let picture = BASE64_STANDARD
                .decode(self.session.json(200, "GET", "/screenshot", "")["value"].as_str().unwrap());
            std::fs::write(format!("{}/{name}-{theme}.png", env!("CARGO_TARGET_TMPDIR")), picture.unwrap())
                .unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _gone = self.session.try_send("DELETE", "", "");
    }
}
