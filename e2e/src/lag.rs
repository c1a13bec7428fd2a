//! A relay that makes the API server's replies and watch events late, as a busy machine does.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::{free_port, setting};

/// The port at which Keywright's processes reach the server at `port`: the same, unless
/// `KEYWRIGHT_TEST_LAG` gives a number of milliseconds.
pub(crate) fn port_to(port: u16) -> anyhow::Result<u16> {
    if std::env::var_os(SETTING).is_none() {
        return Ok(port);
    }
    let (lag, own) = (Duration::from_millis(setting(SETTING, 1)? as u64), free_port());
    let listener = TcpListener::bind(("127.0.0.1", own))?;
    // A connection that cannot be relayed is closed, and its client tries again.
    thread::spawn(move || listener.incoming().flatten().for_each(|it| _ = relay(it, port, lag)));
    Ok(own)
}

fn relay(client: TcpStream, port: u16, lag: Duration) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", port))?;
    forward(client.try_clone()?, server.try_clone()?, Duration::ZERO)?;
    forward(server, client, lag)
}

/// Reads and writes on separate threads, so that the lag does not add up.
fn forward(mut from: TcpStream, mut to: TcpStream, lag: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + lag, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        _ = receiver.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}

const SETTING: &str = "KEYWRIGHT_TEST_LAG";
