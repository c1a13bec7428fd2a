//! What crosses the bus between the processor and the TPM.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_devices::{Access, Use, tpm2};
use keywright_keys::{Algorithm, hex};
use keywright_test_backends::swtpm::Swtpm;

use crate::bench::{MESSAGE, Version, access, blueprint};

#[test]
fn no_password_mac_or_decrypted_key_crosses_it_in_the_clear() {
    let tpm = Swtpm::start().unwrap();
    tpm.tool("changeauth -c owner open-sesame").unwrap();
    let owner = Access { management_secret: Some(b"open-sesame"), ..access() };
    let traffic = Arc::default();
    let mut device = tpm2::driver(&[record(&tpm, &traffic)]).discover(&[]).unwrap().remove(0);
    let [signer, authenticator, decrypter] =
        [Algorithm::Es256, Algorithm::Hs256, Algorithm::RsaOaep256].map(|algorithm| {
            let key = blueprint(algorithm);
            Version { made: device.create(owner, &key).unwrap(), key }
        });
    let wrapped = decrypter.encrypt("oaep", b"a content key");
    let mut secrets = vec![
        b"open-sesame".to_vec(),
        device.apply(owner, authenticator.held(), Use::Sign(MESSAGE)).unwrap().to_vec(),
        device.apply(owner, decrypter.held(), Use::Unwrap(&wrapped)).unwrap().to_vec(),
    ];
    device.attest(owner, signer.held(), b"a public nonce").unwrap();
    for version in [signer, authenticator, decrypter] {
        let blob: serde_json::Value = serde_json::from_slice(version.made.handle.expose()).unwrap();
        secrets.push(STANDARD.decode(blob["password"].as_str().unwrap()).unwrap());
    }

    let traffic = hex(&traffic.lock().unwrap());
    assert_eq!(traffic.matches(&hex(b"a public nonce")).count(), 2, "once each way");
    for (index, secret) in secrets.iter().enumerate() {
        assert!(!traffic.contains(&hex(secret)), "secret {index}");
    }
}

/// The TCTI of a relay to the TPM's two ports that keeps what passes.
fn record(tpm: &Swtpm, traffic: &Arc<Mutex<Vec<u8>>>) -> String {
    let first: u16 = tpm.tcti().rsplit('=').next().unwrap().parse().unwrap();
    let (port, listeners) = loop {
        let commands = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = commands.local_addr().unwrap().port();
        if let Ok(control) = TcpListener::bind(("127.0.0.1", port + 1)) {
            break (port, [commands, control]);
        }
    };
    for (listener, target) in listeners.into_iter().zip(first..) {
        let traffic = traffic.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(("127.0.0.1", target)).unwrap();
                thread::scope(|scope| {
                    scope.spawn(|| relay(&near, &far, &traffic));
                    relay(&far, &near, &traffic);
                });
            }
        });
    }
    format!("swtpm:host=127.0.0.1,port={port}")
}

fn relay(mut from: &TcpStream, mut to: &TcpStream, traffic: &Mutex<Vec<u8>>) {
    let mut buffer = [0; 8192];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        traffic.lock().unwrap().extend(&buffer[..length]);
        let _ = to.write_all(&buffer[..length]);
    }
    let _ = to.shutdown(Shutdown::Both);
}
