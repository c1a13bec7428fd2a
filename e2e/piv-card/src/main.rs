//! `keywright-piv-card FOLDER SERIAL`: a card in vpcd's first reader, with its state in FOLDER.

mod card;
mod services;

use std::{
    env,
    error::Error,
    fs::{self, File},
    io::{self, Read},
    net::TcpStream,
    os::linux::net::TcpStreamExt,
    path::Path,
};

use trussed::{
    platform::Platform,
    virt::{self, StorageConfig, StoreConfig},
};

use crate::{card::Card, services::Services};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [folder, serial] = &arguments[..] else {
        return Err("usage: keywright-piv-card FOLDER SERIAL".into());
    };
    let (folder, serial) = (Path::new(folder), serial.parse()?);
    fs::create_dir_all(folder)?;
    let stream = TcpStream::connect((vpicc::DEFAULT_HOST, vpicc::DEFAULT_PORT))?;
    loop {
        run_until_reset(&stream, folder, serial)?;
    }
}

/// The applet has no way to forget its logins, so each reset builds it anew.
fn run_until_reset(stream: &TcpStream, folder: &Path, serial: u32) -> io::Result<()> {
    let mut reader = vpicc::Connection::from(stream.try_clone()?);
    let store = StoreConfig {
        internal: StorageConfig::filesystem(folder.join("internal")),
        external: StorageConfig::filesystem(folder.join("external")),
        volatile: StorageConfig::ram(),
    };
    virt::with_platform(store, |mut platform| {
        // Its seed is fixed, so every card would make the same keys.
        let mut stream_number = [0; 8];
        File::open("/dev/urandom")?.read_exact(&mut stream_number)?;
        platform.rng().set_stream(u64::from_le_bytes(stream_number));
        platform.run_client_with_backends("piv", Services::new(), services::ORDER, |client| {
            let mut card = Card::new(client, folder, serial);
            while !card.is_reset {
                // vpcd writes each message in two parts, and waits for the first to be confirmed.
                stream.set_quickack(true)?;
                reader.poll(&mut card)?;
            }
            Ok(())
        })
    })
}
