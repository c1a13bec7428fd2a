//! The stored format of sealing. Python's `cryptography` made the fixture, from `docs/sealing.md`.

use keywright_keys::{
    Algorithm, Record,
    ledger::{Handle, Ledger, SealedKey},
    sealing::{Derivation, Source},
};
use keywright_providers::{DataKey, PassphraseKey, Software};

const LEDGER: &str = include_str!("../../../keys/tests/fixtures/ledger-1-sealed.json");

#[tokio::test]
async fn each_kek_opens_the_fixture_and_no_other_does() {
    let ledger = Ledger::decode(LEDGER.as_bytes()).unwrap();
    let (seal, sealed) =
        (&ledger.seals[0], ledger.sealed_key(&ledger.versions[0]).unwrap().unwrap());
    let by_key = async |byte: u8, wrapped: &[u8]| {
        let kek = Software::open_bytes(Algorithm::A256Gcm, &[byte; 32]).unwrap();
        DataKey::unwrap_with(&*kek, false, wrapped, &seal.id).await
    };
    let wrapped = &seal.wraps[1].wrapped.0;
    for key in [by_passphrase(&ledger, PASSPHRASE).unwrap(), by_key(7, wrapped).await.unwrap()] {
        assert_eq!(key.open(&sealed).unwrap().expose(), b"private-secret-of-thirty-two-byt");
    }
    assert!(by_passphrase(&ledger, "correct horse battery stable").is_none());
    assert!(by_key(8, wrapped).await.is_err());
    for length in 0..wrapped.len() {
        assert!(by_key(7, &wrapped[..length]).await.is_err());
    }
    for iterations in [0, Derivation::MIN_ITERATIONS - 1, Derivation::MAX_ITERATIONS + 1] {
        assert!(PassphraseKey::derive(PASSPHRASE.as_bytes(), &[0; 16], iterations).is_err());
    }
}

#[test]
fn a_sealed_key_opens_only_in_its_own_ledger_and_version() {
    let key = by_passphrase(&Ledger::decode(LEDGER.as_bytes()).unwrap(), PASSPHRASE).unwrap();
    let opens = |from: &str, to: &str| {
        assert!(LEDGER.contains(from), "{from}");
        let ledger = Ledger::decode(LEDGER.replace(from, to).as_bytes()).unwrap();
        ledger.sealed_key(&ledger.versions[0]).unwrap().and_then(|it| key.open(&it)).is_ok()
    };
    assert!(opens(r#""id":"ledger1""#, r#""id":"ledger2","absorbed":["ledger1"]"#));
    for (from, to) in [
        (r#""id":"ledger1""#, r#""id":"ledger2""#),
        ("ledger1", "ledger2"),
        (r#""namespace":"team""#, r#""namespace":"other""#),
        (r#""name":"api""#, r#""name":"web""#),
        (r#""id":"v1""#, r#""id":"v2""#),
        (r#""name":"main""#, r#""name":"cookie""#),
        ("HS256", "oct"),
    ] {
        assert!(!opens(from, to), "{to}");
    }
}

#[test]
fn what_is_sealed_opens_only_when_whole_and_never_shares_a_nonce() {
    let ledger = Ledger::decode(LEDGER.as_bytes()).unwrap();
    let (key, plain) = (DataKey::generate(), Handle::new(b"private".to_vec()));
    let [first, second] = [(); 2].map(|()| key.seal(&plain, b"place").unwrap());
    assert_ne!(first[..12], second[..12]);
    let open = |bytes: &[u8]| {
        let (seal, handle) = (ledger.seals[0].clone(), Handle::new(bytes.to_vec()));
        key.open(&SealedKey { seal, binding: b"place".to_vec(), handle })
    };
    assert_eq!(open(&first).unwrap().expose(), b"private");
    assert!((0..first.len()).all(|length| open(&first[..length]).is_err()));
}

fn by_passphrase(ledger: &Ledger, passphrase: &str) -> Option<DataKey> {
    let (seal, wrap) = (&ledger.seals[0], &ledger.seals[0].wraps[0]);
    let Source::Passphrase(Derivation { salt, iterations, .. }) = &wrap.kek.source else {
        panic!()
    };
    let key = PassphraseKey::derive(passphrase.as_bytes(), &salt.0, *iterations).unwrap();
    key.unwrap_key(&wrap.wrapped.0, &seal.id).ok()
}

const PASSPHRASE: &str = "correct horse battery staple";
