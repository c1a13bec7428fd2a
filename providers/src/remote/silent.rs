//! A server that never answers, for tests on paused time.

use std::{future::pending, sync::mpsc, time::Duration};

use tokio::{net::TcpListener, task};

/// Its URL. The clock stands until a request has come, or it would skip to the limit on connecting.
pub(crate) async fn server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    // Paused time does not advance while a blocking task runs.
    let (hold, held) = mpsc::channel::<()>();
    task::spawn_blocking(move || held.recv_timeout(Duration::from_secs(60)));
    task::spawn(async move {
        let (stream, _) = listener.accept().await.unwrap();
        stream.peek(&mut [0]).await.unwrap();
        drop(hold);
        pending::<()>().await;
    });
    url
}
