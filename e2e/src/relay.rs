//! A relay that makes a server's replies late, as a busy machine does, or holds all traffic back.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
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
    let lag = Duration::from_millis(setting(SETTING, 1)? as u64);
    Ok(start(port, lag, Arc::default())?)
}

/// Returns its own port. Nothing passes while `is_cut` is set.
pub(crate) fn start(port: u16, lag: Duration, is_cut: Arc<AtomicBool>) -> io::Result<u16> {
    let own = free_port();
    let listener = TcpListener::bind(("127.0.0.1", own))?;
    let relay = move |client: TcpStream| {
        let server = TcpStream::connect(("127.0.0.1", port))?;
        forward(client.try_clone()?, server.try_clone()?, Duration::ZERO, is_cut.clone())?;
        forward(server, client, lag, is_cut.clone())
    };
    // A connection that cannot be relayed is closed, and its client tries again.
    thread::spawn(move || listener.incoming().flatten().for_each(|it| _ = relay(it)));
    Ok(own)
}

/// Reads and writes on separate threads, so that the lag does not add up.
fn forward(
    mut from: TcpStream,
    mut to: TcpStream,
    lag: Duration,
    is_cut: Arc<AtomicBool>,
) -> io::Result<()> {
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
            while is_cut.load(Relaxed) {
                thread::sleep(Duration::from_millis(20));
            }
            to.write_all(&bytes)
        });
        _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}

const SETTING: &str = "KEYWRIGHT_TEST_LAG";
