//! Accepting connections, for the node server and for the metrics.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Serves each connection in a task of its own, and at most `limit` at once. It never returns.
pub async fn accept_connections<F, E>(
    listener: TcpListener,
    limit: usize,
    serve: impl Fn(TcpStream) -> F,
) where
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: Display,
{
    let permits = Arc::new(Semaphore::new(limit));
    let mut is_failing = false;
    while let Ok(permit) = permits.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, client)) => {
                is_failing = false;
                let connection = serve(stream);
                tokio::spawn(async move {
                    if let Err(error) = connection.await {
                        log::debug!("the connection from {client} failed: {error}");
                    }
                    drop(permit);
                });
            }
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    log::warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
