//! The socket: TLS, and a bound on connections and on the time that each may idle.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use axum::Router;
use dssp_broker::{Owned, Trouble, tls};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    task::JoinSet,
};
use tracing::Instrument;

use crate::HttpConfig;

/// Further connections are closed at once.
const MAX_CONNECTIONS: usize = 512;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// For a TLS handshake, a request's head, and its body.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    if let Err(error) = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await {
        tracing::debug!("an HTTP connection ended: {error}");
    }
}

pub(crate) async fn start(config: &HttpConfig, routes: Router) -> Result<(SocketAddr, Owned)> {
    let acceptor = config.identity()?.map(|(cert, key)| tls::acceptor(cert, key)).transpose()?;
    let socket = TcpListener::bind(config.listen)
        .await
        .with_context(|| format!("cannot listen for HTTP on {}", config.listen))?;
    let address = socket.local_addr()?;
    let accept = async move {
        let (mut open, mut trouble) = (JoinSet::new(), Trouble::default());
        loop {
            let Some((stream, _)) =
                trouble.check(socket.accept().await.context("cannot accept HTTP connections"))
            else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            while open.try_join_next().is_some() {}
            if open.len() >= MAX_CONNECTIONS || stream.set_nodelay(true).is_err() {
                continue;
            }
            let (acceptor, routes) = (acceptor.clone(), routes.clone());
            let serve = async move {
                let Some(acceptor) = acceptor else { return converse(stream, routes).await };
                match tokio::time::timeout(PATIENCE, acceptor.accept(stream)).await {
                    Ok(Ok(stream)) => converse(stream, routes).await,
                    Ok(Err(error)) => {
                        tracing::debug!("a TLS handshake failed; is the client using https? {error}")
                    }
                    Err(_) => {}
                }
            };
            open.spawn(serve.in_current_span());
        }
    };
    Ok((address, Owned::spawn(accept)))
}
