//! A device on the bench, with OpenSSL to check what it does.

use std::{env, fs, process::Command, sync::LazyLock, thread};

use der::{Encode, asn1::UintRef};
use keywright_crds::KeyProviderSpec;
use keywright_devices::{Access, Device, Fault, Held, Use};
use keywright_keys::{
    Algorithm, Backend, Family, KeySpec, Reason, Usage,
    ledger::{Blueprint, Loss, Made},
};
use keywright_providers::{Error, random_id};

pub const MESSAGE: &[u8] = b"eyJhbGciOiJub25lIn0.eyJzdWIiOiJiZW5jaCJ9";

/// These drivers take nothing from the spec.
pub fn access() -> Access<'static> {
    static SPEC: LazyLock<KeyProviderSpec> =
        LazyLock::new(|| KeyProviderSpec::new(Backend::Pkcs11));
    Access { spec: &SPEC, management_secret: None }
}

pub fn blueprint(spec: impl Into<KeySpec>) -> Blueprint {
    Blueprint {
        id: random_id(),
        name: "main".into(),
        number: 1,
        key_id: "pkcs11:bench-main-v1".into(),
        spec: spec.into(),
        provider: "hsm".into(),
        backend: Backend::Pkcs11,
        imported: false,
        kid: None,
    }
}

/// A key as a ledger has it.
#[derive(Clone)]
pub struct Version {
    pub key: Blueprint,
    pub made: Made,
}

impl Version {
    pub fn create(device: &mut dyn Device, spec: impl Into<KeySpec>) -> Self {
        let key = blueprint(spec);
        Self { made: device.create(access(), &key).expect("create"), key }
    }

    pub fn held(&self) -> Held<'_> {
        let public_key = self.made.public_key.as_ref();
        Held { key: &self.key, handle: &self.made.handle, public_key }
    }

    pub fn apply(&self, device: &mut dyn Device, what: Use<'_>) -> Result<Vec<u8>, Fault> {
        device.apply(access(), self.held(), what).map(|bytes| bytes.to_vec())
    }

    pub fn loss(&self, device: &mut dyn Device) -> Option<Loss> {
        device.inspect(access(), self.held()).expect("inspect")
    }

    /// An asymmetric key signs or decrypts as OpenSSL expects of its public key.
    pub fn assert_works(&self, device: &mut dyn Device) {
        let algorithm = self.key.spec.algorithm;
        if algorithm.usage() == Usage::Enc {
            let mut wrapped = self.encrypt("oaep", &[7; 32]);
            assert_eq!(self.apply(device, Use::Unwrap(&wrapped)).expect("unwrap"), [7; 32]);
            wrapped[100] ^= 1;
            return assert_rejected(self.apply(device, Use::Unwrap(&wrapped)));
        }
        let signature = self.apply(device, Use::Sign(MESSAGE)).expect("sign");
        assert!(self.verifies(MESSAGE, &signature), "OpenSSL refuses the {algorithm} signature");
        assert!(!self.verifies(b"another message", &signature));
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let algorithm = self.key.spec.algorithm;
        let (r, s) = signature.split_at(signature.len() / 2);
        let signature = match algorithm.family() {
            Family::Ec => [r, s].map(|number| UintRef::new(number).unwrap()).to_der().unwrap(),
            _ => signature.to_vec(),
        };
        let mut command = "pkeyutl -verify -pubin -inkey key -rawin -in in -sigfile sig".to_owned();
        if algorithm != Algorithm::EdDsa {
            command += &format!(" -digest {}", hash(algorithm));
        }
        if algorithm.name().starts_with("PS") {
            command += " -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:digest";
        }
        openssl(&command, &[("key", &self.pem()), ("in", message), ("sig", &signature)]).is_some()
    }

    /// RSA encryption with the padding `oaep` or `none`.
    pub fn encrypt(&self, padding: &str, message: &[u8]) -> Vec<u8> {
        let mut command = format!(
            "pkeyutl -encrypt -pubin -inkey key -in in -pkeyopt rsa_padding_mode:{padding}"
        );
        if padding == "oaep" {
            command += " -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_mgf1_md:sha256";
        }
        openssl(&command, &[("key", &self.pem()), ("in", message)]).unwrap()
    }

    fn pem(&self) -> Vec<u8> {
        self.made.public_key.as_ref().unwrap().pem().into_bytes()
    }
}

pub fn hash(algorithm: Algorithm) -> String {
    format!("sha{}", &algorithm.name()[2..5])
}

/// What the command prints, if it succeeds in a folder that holds `files`.
pub fn openssl(arguments: &str, files: &[(&str, &[u8])]) -> Option<Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, content)| fs::write(folder.path().join(name), content).unwrap());
    let mut command = Command::new("openssl");
    let output = command.args(arguments.split(' ')).current_dir(&folder).output().expect("openssl");
    output.status.success().then_some(output.stdout)
}

#[track_caller]
pub fn assert_rejected<T: std::fmt::Debug>(result: Result<T, Fault>) {
    assert!(matches!(result, Err(Fault::Other(Error::Rejected(_)))), "{result:?}");
}

#[track_caller]
pub fn assert_stalls<T: std::fmt::Debug>(result: Result<T, Fault>, reason: Reason, words: &str) {
    let Err(Fault::Other(Error::Stall(problem))) = result else { panic!("no stall: {result:?}") };
    assert!(problem.reason == reason && problem.message.contains(words), "{problem}");
}

/// A module reads its settings from the environment, and keeps state for the whole process. So
/// each test runs again in a process of its own, which `prepare` sets up. There this returns `true`.
pub fn is_own_process<T>(prepare: impl FnOnce(&mut Command) -> T) -> bool {
    const MARK: &str = "KEYWRIGHT_TEST_PROCESS";
    if env::var_os(MARK).is_some() {
        return true;
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let _kept = prepare(&mut command);
    let output = command.env(MARK, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.contains(" 1 passed"), "{printed}");
    false
}

/// Waits for a device to come back. Until it wants its PIN, it may only say that it is away.
pub fn until_logged_out(device: &mut dyn Device, version: &Version) {
    for _ in 0..600 {
        match device.inspect(access(), version.held()) {
            Err(Fault::LoggedOut) => return,
            Err(Fault::Absent(_) | Fault::Other(Error::Retry(_))) => {}
            other => panic!("{other:?}"),
        }
        thread::sleep(std::time::Duration::from_millis(100));
    }
    panic!("the device did not come back");
}
