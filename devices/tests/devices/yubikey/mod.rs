//! The YubiKey driver: on Nitrokey's PIV applet behind pcscd, and on a scripted card of our own
//! for the commands that the applet lacks.

mod firmware;
mod scripted;
mod virtual_card;

use keywright_crds::KeyProviderSpec;
use keywright_devices::{Access, Device, Driver, Fault, Use};
use keywright_keys::{
    KeySpec,
    ledger::{Blueprint, Loss},
};
use keywright_test_backends::piv::{MANAGEMENT_KEY, PIN};
use serde_json::json;

use crate::bench::{MESSAGE, Version, blueprint};

/// A YubiKey with the KeyProvider that names it.
struct Provider {
    driver: Box<dyn Driver>,
    device: Box<dyn Device>,
    spec: KeyProviderSpec,
    management_key: Option<String>,
}

impl Provider {
    /// The only card that the driver finds, logged in.
    fn new(mut driver: Box<dyn Driver>, slots: &[&str]) -> Self {
        let [mut device] = driver.discover(&[]).unwrap().try_into().ok().expect("one card");
        device.login(PIN.as_bytes()).unwrap();
        Self { driver, device, spec: spec(slots), management_key: Some(MANAGEMENT_KEY.into()) }
    }

    fn with<T>(&mut self, call: impl FnOnce(&mut dyn Device, Access<'_>) -> T) -> T {
        let management_secret = self.management_key.as_ref().map(String::as_bytes);
        call(&mut *self.device, Access { spec: &self.spec, management_secret })
    }

    fn log_in(&mut self) {
        self.device.login(PIN.as_bytes()).unwrap();
    }

    fn try_create(&mut self, key: &Blueprint) -> Result<Version, Fault> {
        let made = self.with(|device, access| device.create(access, key))?;
        Ok(Version { key: key.clone(), made })
    }

    fn create(&mut self, spec: impl Into<KeySpec>) -> Version {
        self.try_create(&blueprint(spec)).unwrap()
    }

    /// Only says whether a key could be made.
    fn make(&mut self, spec: impl Into<KeySpec>) -> Result<(), Fault> {
        self.try_create(&blueprint(spec)).map(drop)
    }

    fn adopt(&mut self, spec: impl Into<KeySpec>, name: &str) -> Result<Version, Fault> {
        let key = blueprint(spec);
        Ok(Version { made: self.with(|device, access| device.adopt(access, key.spec, name))?, key })
    }

    fn apply(&mut self, version: &Version, what: Use<'_>) -> Result<Vec<u8>, Fault> {
        self.with(|device, access| device.apply(access, version.held(), what)).map(|it| it.to_vec())
    }

    fn sign(&mut self, version: &Version) -> Result<Vec<u8>, Fault> {
        self.apply(version, Use::Sign(MESSAGE))
    }

    #[track_caller]
    fn assert_signs(&mut self, version: &Version) {
        let signature = self.sign(version).unwrap();
        assert!(version.verifies(MESSAGE, &signature), "OpenSSL refuses {:?}", version.key.spec);
    }

    fn loss(&mut self, version: &Version) -> Option<Loss> {
        self.with(|device, access| device.inspect(access, version.held())).unwrap()
    }

    fn destroy(&mut self, version: &Version) -> Result<(), Fault> {
        self.with(|device, access| device.destroy(access, version.held()))
    }

    fn abandon(&mut self, key: &Blueprint) -> Result<(), Fault> {
        self.with(|device, access| device.abandon(access, key))
    }
}

fn spec(slots: &[&str]) -> KeyProviderSpec {
    let pin = json!({"name": "yubikey", "key": "pin"});
    let settings = json!({"serials": ["1"], "slots": slots, "pinSecretRef": pin});
    serde_json::from_value(json!({"backend": "yubikey", "yubikey": settings})).unwrap()
}

fn slot_of(version: &Version) -> String {
    let handle: serde_json::Value = serde_json::from_slice(version.made.handle.expose()).unwrap();
    handle["slot"].as_str().unwrap().into()
}
