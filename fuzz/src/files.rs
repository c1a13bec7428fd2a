//! The files that users bring.

use std::sync::LazyLock;

use keywright_bundle::{
    backup::{Backup, Opener},
    kit::{Checked, Kit, Memory, Trust},
    restore,
};
use keywright_keyfile::{Request, certificate::Certificates, public_keys, read, usual_algorithm};
use keywright_keys::{Algorithm, Timestamp};
use keywright_providers::Software;

use crate::requests::assert_plain;

/// A private key that is read must be one that the backend takes, with the same public key.
pub(crate) fn key_file(input: &[u8]) -> bool {
    drop(public_keys(input).inspect_err(assert_plain));
    let password = Some(&b"password"[..]);
    let algorithm = usual_algorithm(input, password, None).unwrap_or(Algorithm::Hs256);
    let request = Request { algorithm, password, kid: None };
    let Ok(key) = read(input, request).inspect_err(assert_plain) else { return false };
    if let Some(private) = key.private.filter(|_| key.public_key.is_some()) {
        assert_eq!(
            Software::load(algorithm, private).map(|made| made.public_key),
            Ok(key.public_key)
        );
    }
    true
}

/// A chain that is read for a key starts with that key, and reads back the same.
pub(crate) fn chain(input: &[u8]) -> bool {
    let Ok(certificates) = Certificates::read(input).inspect_err(assert_plain) else {
        return false;
    };
    let first = certificates.unchecked().pem_blocks().next().unwrap_or_default();
    let Some((key, _)) = public_keys(first.as_bytes()).ok().and_then(|mut all| all.pop()) else {
        return false;
    };
    let now = Timestamp::constant(1_900_000_000, 0);
    drop(certificates.chain_for(&key, now).inspect_err(assert_plain));
    let Ok(chain) = certificates.sorted_for(&key).chain_for(&key, now) else { return false };
    let pem: String = chain.pem_blocks().collect();
    assert_eq!(
        Certificates::read(pem.as_bytes()).and_then(|it| it.chain_for(&key, now)),
        Ok(chain)
    );
    true
}

/// Whatever the trusted key is found to have signed says what the real kit says.
pub(crate) fn kit(input: &[u8]) -> bool {
    drop(Memory::parse(input));
    let (Ok(kit), Ok(trust), Ok(real)) = (Kit::parse(input), &*TRUST, &*KIT) else { return false };
    let Ok(checked) = kit.check(trust, &mut Memory::default(), 2, NOW) else { return false };
    assert_eq!(checked.manifest(), real.manifest());
    true
}

pub(crate) fn verify_by_kit(token: &str) {
    static CHECKED: LazyLock<Option<Checked<'static>>> = LazyLock::new(|| {
        KIT.as_ref().ok()?.check(TRUST.as_ref().ok()?, &mut Memory::default(), 0, NOW).ok()
    });
    let Some(checked) = *CHECKED else { unreachable!("the kit's fixture is trusted") };
    for (profile, files) in checked.profiles() {
        assert!(!profile.verify(files, token, None, NOW).valid, "a forged token");
    }
}

/// A backup is planned into a cluster that has the fixture's objects, and the reverse.
pub(crate) fn backup(input: &[u8]) -> bool {
    static LIVE: LazyLock<Result<Backup, keywright_bundle::Error>> =
        LazyLock::new(|| Backup::parse(include_bytes!("../inputs/backup/fixture")));
    let (Ok(backup), Ok(live)) = (Backup::decrypt(input, &Opener::default()), &*LIVE) else {
        return false;
    };
    let plan =
        |backup, live| restore::plan(restore::Input { backup, live, only: None, accounts: true });
    plan(live, &backup).is_ok() & plan(&backup, live).is_ok()
}

static KIT: LazyLock<Result<Kit, keywright_bundle::Error>> =
    LazyLock::new(|| Kit::parse(include_bytes!("../inputs/kit/fixture")));
static TRUST: LazyLock<Result<Trust, keywright_keys::Problem>> =
    LazyLock::new(|| Trust::parse(b"MCowBQYDK2VwAyEAiojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w="));
const NOW: Timestamp = Timestamp::UNIX_EPOCH;
