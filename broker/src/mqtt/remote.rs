//! How to reach somebody else's MQTT broker.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use rumqttc::{
    NetworkOptions, TlsConfiguration, Transport,
    v5::{ConnectionError, MqttOptions, StateError, mqttbytes::v5::ConnectReturnCode},
};

/// A broker's address, and what we present to it. It has no `Debug`, as it may hold a password.
#[derive(Clone)]
pub struct Remote {
    host: String,
    port: u16,
    tls: Option<TlsConfiguration>,
    login: Option<(String, String)>,
}

impl Remote {
    /// `address` is `host[:port]`, with `mqtts://` before it for TLS. A `ca_file` also means TLS.
    pub fn new(address: &str, ca_file: Option<&Path>, login: Option<(String, String)>) -> Result<Self> {
        ensure!(
            !address.contains('@'),
            "an MQTT address may hold no password; give the user and password apart"
        );
        let (scheme, rest) = address.split_once("://").unwrap_or(("mqtt", address));
        let secure = ca_file.is_some() || ["mqtts", "ssl", "tls"].contains(&scheme);
        let (host, port) = match rest.trim_end_matches('/').rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok().filter(|port| *port > 0)),
            _ => (rest.trim_end_matches('/'), Some(if secure { 8883 } else { 1883 })),
        };
        let known = ["mqtt", "tcp", "mqtts", "ssl", "tls"].contains(&scheme) && !host.is_empty();
        let port = port
            .filter(|_| known)
            .with_context(|| format!("{address:?} is not an address such as 127.0.0.1:1883"))?;
        let tls = secure.then(|| crate::tls::client(ca_file)).transpose()?;
        Ok(Self {
            host: host.to_owned(),
            port,
            tls: tls.map(|tls| TlsConfiguration::Rustls(Arc::new(tls))),
            login,
        })
    }

    /// Whether what is sent would cross a network unencrypted.
    pub(super) fn is_exposed(&self) -> bool {
        self.tls.is_none() && !self.is_local()
    }

    pub fn is_local(&self) -> bool {
        crate::is_loopback(&self.host)
    }

    /// Options for an MQTT 5 client.
    pub fn options(&self, client_id: &str) -> MqttOptions {
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        let mut options = MqttOptions::new(client_id, &self.host, self.port);
        options.set_keep_alive(Duration::from_secs(15)).set_network_options(network);
        if let Some(tls) = &self.tls {
            options.set_transport(Transport::Tls(tls.clone()));
        }
        if let Some((user, password)) = &self.login {
            options.set_credentials(user, password);
        }
        options
    }
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// What went wrong with a connection, in words that say what to do.
pub fn describe(error: &ConnectionError) -> String {
    match error {
        ConnectionError::ConnectionRefused(
            ConnectReturnCode::NotAuthorized | ConnectReturnCode::BadUserNamePassword,
        ) => "it wants a user name and password that it knows".to_owned(),
        ConnectionError::Io(cause) => cause.to_string(),
        ConnectionError::MqttState(StateError::Deserialization(_)) => {
            "its reply is not MQTT 5; if it uses TLS, write mqtts:// and name its authority".to_owned()
        }
        other => other.to_string(),
    }
}
