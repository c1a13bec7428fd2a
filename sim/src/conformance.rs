//! The stand-in backend passes the suite that every real provider passes.

#[allow(dead_code)]
#[path = "../../providers/tests/providers/openssl.rs"]
mod openssl;
#[path = "../../providers/tests/providers/suite.rs"]
mod suite;
#[path = "../../providers/tests/providers/uses.rs"]
mod uses;

use std::{
    sync::{Arc, mpsc},
    thread,
};

use keywright_keys::Algorithm::{A256Gcm, EdDsa, Es256, Hs256};
use parking_lot::Mutex;

use self::suite::Subject;
use crate::{
    backend::{Backend, Remote},
    network::{Call, Link},
    process::Who,
};

#[tokio::test]
async fn the_stand_in_conforms_as_a_service_and_as_a_device() {
    let backend = Arc::new(Mutex::new(Backend::new(fastrand::Rng::with_seed(0))));
    let (sender, calls) = mpsc::channel();
    let provider = Arc::new(Remote(Link(Who::Operator(0), sender), backend.clone()));
    thread::spawn(move || {
        while let Ok((_, Call::Backend(work))) = calls.recv() {
            work(&mut backend.lock(), true);
        }
    });
    for kind in [keywright_keys::Backend::Vault, keywright_keys::Backend::Pkcs11] {
        let specs = [Es256, EdDsa, Hs256, A256Gcm].map(Into::into).into();
        Subject { specs, ..Subject::new(kind, provider.clone()) }.conforms().await;
    }
}
