//! The `pkcs11` driver on SoftHSM2. OpenSC's `pkcs11-tool` plays the token's administrator.

use std::{env, fs, path::PathBuf};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use cryptoki::context::Pkcs11;
use keywright_devices::{Allowlist, Device, Driver, Fault, Login, Use, drivers};
use keywright_keys::{
    Algorithm::{self, *},
    Family, KeySpec, Reason, Usage, hex,
    ledger::{Handle, Loss, Made},
};
use keywright_providers::{Sealed, Software, random_bytes};
use keywright_test_backends::softhsm::{self, PIN, SoftHsm};

use crate::bench::*;

#[test]
fn every_algorithm_does_its_job_and_no_other() {
    let Some(mut rack) = Rack::open() else { return };
    let (token, algorithms) = (&mut *rack.first, &Rack::ALGORITHMS);
    assert_eq!(token.identity().algorithms, algorithms);
    for algorithm in *algorithms {
        println!("{algorithm}");
        let version = Version::create(token, algorithm);
        match algorithm.family() {
            Family::Hmac => {
                let mac = version.apply(token, Use::Sign(MESSAGE)).unwrap();
                assert_eq!(Some(mac.len() as u32), version.key.spec.bytes);
                assert_ne!(version.apply(token, Use::Sign(b"")).unwrap(), mac);
            }
            Family::Aes => assert_seals(token, &version),
            _ => version.assert_works(token),
        }
        if matches!(algorithm.family(), Family::Ec | Family::Rsa) && algorithm != RsaOaep256 {
            let command = format!("dgst -{} -binary in", hash(algorithm));
            let digest = openssl(&command, &[("in", MESSAGE)]).unwrap();
            assert!(
                version.verifies(MESSAGE, &version.apply(token, Use::SignDigest(&digest)).unwrap())
            );
            assert_rejected(version.apply(token, Use::SignDigest(&digest[1..])));
        }
        match algorithm.usage() {
            Usage::Sig => {
                assert_rejected(version.apply(token, Use::Unwrap(&[1; 256])));
                assert_rejected(token.encrypt(access(), version.held(), MESSAGE, b""));
            }
            Usage::Enc => assert_rejected(version.apply(token, Use::Sign(MESSAGE))),
        }
        assert_eq!(version.loss(token), None);
    }
    assert_stalls(
        token.create(access(), &blueprint(MlDsa44)),
        Reason::UnsupportedAlgorithm,
        "ES256",
    );

    let listing = rack.tool("first", "--list-objects");
    let lines = |start| listing.lines().filter_map(move |line| line.trim().strip_prefix(start));
    let usages: std::collections::BTreeSet<_> = lines("Usage:").map(str::trim).collect();
    // The tool does not show that a secret key signs.
    assert_eq!(
        Vec::from_iter(usages),
        ["decrypt", "encrypt", "encrypt, decrypt", "sign", "verify"]
    );
    let guarded =
        lines("Access:").filter(|line| line.contains("always sensitive, never extractable"));
    assert_eq!(guarded.count(), algorithms.len(), "{listing}");
}

#[test]
fn oaep_by_raw_rsa_refuses_every_bad_block_alike() {
    let Some(mut rack) = Rack::open() else { return };
    let (private, material) = software_key(RsaOaep256);
    let key = blueprint(RsaOaep256);
    let version = Version { made: rack.first.import(access(), &key, &material).unwrap(), key };
    let command = "pkeyutl -decrypt -inkey key -in in -pkeyopt rsa_padding_mode:none";
    let sound = version.encrypt("oaep", b"");
    let block = openssl(command, &[("key", &private), ("in", &sound)]).unwrap();
    assert_eq!(version.apply(&mut *rack.first, Use::Unwrap(&sound)).unwrap(), b"");
    let changed = |index: usize, mask: u8| {
        let mut block = block.clone();
        block[index] ^= mask;
        version.encrypt("none", &block)
    };
    let beyond_the_modulus = vec![0xff; 256];
    for bad in [changed(0, 1), changed(0, 0x7e), changed(255, 1), beyond_the_modulus, vec![0; 256]]
    {
        let error = version.apply(&mut *rack.first, Use::Unwrap(&bad)).unwrap_err();
        assert_eq!(error.to_string(), "the ciphertext does not open with this key");
    }
    let larger = KeySpec::new(RsaOaep256, Some(3072), None).unwrap();
    Version::create(&mut *rack.first, larger).assert_works(&mut *rack.first);
}

#[test]
fn every_step_can_be_repeated_and_losses_are_told() {
    let Some(mut rack) = Rack::open() else { return };
    let bystander = Version::create(&mut *rack.first, Es256);
    for algorithm in [Es256, Rs256, Hs256, A256Gcm] {
        let token = &mut *rack.first;
        let version = Version::create(token, algorithm);
        assert_eq!(version.made.device.as_ref(), Some(&token.identity().id));
        assert_eq!(token.create(access(), &version.key).unwrap(), version.made);
        assert_eq!(token.find(access(), &version.key).unwrap(), Some(version.made.clone()));
        assert_stalls(
            rack.second.inspect(access(), version.held()),
            Reason::WrongAccount,
            "made on",
        );
        for _ in 0..2 {
            token.abandon(access(), &version.key).unwrap();
        }
        assert_eq!(token.find(access(), &version.key).unwrap(), None);
        assert_eq!(version.loss(token), Some(Loss::Deleted));
        assert_stalls(version.apply(token, Use::Sign(MESSAGE)), Reason::KeyLost, "no key");

        let usurper =
            Version { made: token.create(access(), &version.key).unwrap(), ..version.clone() };
        assert_eq!(version.loss(token), Some(Loss::Replaced), "{algorithm}");
        if !algorithm.is_symmetric() {
            assert_stalls(version.apply(token, Use::Sign(MESSAGE)), Reason::KeyMismatch, "verify");
        }
        token.destroy(access(), version.held()).unwrap();
        assert_eq!(usurper.loss(token), None, "a key was destroyed for its name alone");
        for _ in 0..2 {
            token.destroy(access(), usurper.held()).unwrap();
        }
    }
    bystander.assert_works(&mut *rack.first);
    assert_eq!(rack.objects("first"), 2);

    // Half a pair, each way, and then two keys of one name.
    let (label, key) = (bystander.key.backend_name(), &bystander.key);
    let listing = rack.tool("first", "--list-objects");
    let id = listing.lines().find_map(|line| line.trim().strip_prefix("ID:")).unwrap().trim();
    rack.tool("first", &format!("--delete-object --type privkey --label {label}"));
    let anew = Version { made: rack.first.create(access(), key).unwrap(), key: key.clone() };
    assert_eq!(rack.objects("first"), 2);
    rack.tool("first", &format!("--delete-object --type pubkey --label {label}"));
    assert_stalls(rack.first.create(access(), key), Reason::KeyMismatch, "no public half");
    anew.assert_works(&mut *rack.first);
    rack.tool("first", &format!("--keypairgen --key-type EC:prime256v1 --id {id}"));
    rack.first.login(PIN.as_bytes()).unwrap();
    assert_stalls(rack.first.create(access(), key), Reason::KeyMismatch, "has 2 keys");
    rack.first.abandon(access(), key).unwrap();
    assert_eq!(rack.objects("first"), 0);
}

#[test]
fn a_creation_that_is_killed_at_any_write_leaves_nothing_after_the_next_try() {
    let Some(mut rack) = Rack::open() else { return };
    let bystander = Version::create(&mut *rack.second, Es256);
    rack.tool("second", "--keygen --key-type AES:32");
    for (algorithm, how, objects) in [
        (Es256, "--keypairgen --key-type EC:prime256v1 --usage-sign", 2),
        (Rs256, "--keypairgen --key-type rsa:2048 --usage-sign", 2),
        (A256Gcm, "--keygen --key-type AES:32 --usage-decrypt --sensitive", 1),
        (Hs256, "--keygen --key-type GENERIC:32 --usage-sign --sensitive", 1),
    ] {
        let key = blueprint(algorithm);
        let id = format!("6b777274{}", &keywright_keys::sha256_hex(key.id.as_bytes())[..24]);
        let how = format!("{how} --private --id {id}");
        let how = Vec::from_iter(how.split(' '));
        let writes = rack.hsm.tool_killed_at("second", &how, usize::from(u16::MAX)).unwrap();
        rack.second.abandon(access(), &key).unwrap();
        // The last write brings the value and the one before it the name. The first are the login's.
        let early = if algorithm == Es256 { &[4, 5, 6, 20][..] } else { &[] };
        for write in early.iter().copied().chain([writes - 1, writes]) {
            println!("{algorithm}, at write {write} of {writes}");
            assert_eq!(rack.hsm.tool_killed_at("second", &how, write).unwrap(), write);
            let made = rack.second.create(access(), &key).unwrap();
            assert_eq!(rack.hsm.stored_objects().unwrap(), 3 + objects);
            let version = Version { key: key.clone(), made };
            assert_eq!(version.loss(&mut *rack.second), None);
            rack.second.destroy(access(), version.held()).unwrap();
        }
        rack.hsm.tool_killed_at("second", &how, writes - 1).unwrap();
        assert_eq!(rack.hsm.stored_objects().unwrap(), 3 + objects);
        rack.second.abandon(access(), &key).unwrap();
        assert_eq!(rack.hsm.stored_objects().unwrap(), 3);
    }
    bystander.assert_works(&mut *rack.second);
}

#[test]
fn adopted_keys_are_checked_and_never_destroyed() {
    let Some(mut rack) = Rack::open() else { return };
    for (algorithm, label, how) in [
        (Es384, "ec", "--keypairgen --key-type EC:secp384r1 --id 01"),
        (EdDsa, "no-id", "--keypairgen --key-type EC:edwards25519"),
        (Ps256, "rsa", "--keypairgen --key-type rsa:2048 --id 02"),
        (A256Gcm, "aes", "--keygen --key-type AES:32 --sensitive"),
    ] {
        rack.tool("first", &format!("{how} --label {label}"));
        let (token, key) = (&mut *rack.first, blueprint(algorithm));
        let version = Version { made: token.adopt(access(), key.spec, label).expect(label), key };
        assert_eq!(token.adopt(access(), version.key.spec, label).unwrap(), version.made);
        token.destroy(access(), version.held()).unwrap();
        token.abandon(access(), &version.key).unwrap();
        assert_eq!(version.loss(token), None);
        match algorithm {
            A256Gcm => assert_seals(token, &version),
            _ => version.assert_works(token),
        }
    }
    let own = Version::create(&mut *rack.first, Es256).key.backend_name();
    for _ in 0..2 {
        rack.tool("first", "--keypairgen --key-type EC:prime256v1 --label twin");
    }
    for (spec, label, reason, words) in [
        (Es256.into(), &own[..], Reason::NotAdoptable, "made by a KeyObject"),
        (Es256.into(), "twin", Reason::KeyMismatch, "has 2 keys"),
        (Es256.into(), "e\nc", Reason::ImportNotFound, r#""e\nc""#),
        (Es256.into(), "ec", Reason::KeyMismatch, "correct the algorithm"),
        (Rs256.into(), "ec", Reason::KeyMismatch, "correct algorithm"),
        (KeySpec::new(Rs256, Some(3072), None).unwrap(), "rsa", Reason::KeyMismatch, "size"),
        (A128Gcm.into(), "aes", Reason::KeyMismatch, "size"),
    ] {
        assert_stalls(rack.first.adopt(access(), spec, label), reason, words);
    }
}

#[test]
fn an_imported_key_is_the_same_on_two_tokens() {
    let Some(mut rack) = Rack::open() else { return };
    for algorithm in [Es256, Ps256, Hs384, A256Gcm] {
        println!("{algorithm}");
        let ((secret, material), key) = (software_key(algorithm), blueprint(algorithm));
        let made = rack.first.import(access(), &key, &material).unwrap();
        assert_eq!(made.public_key, material.public_key);
        assert_eq!(rack.first.import(access(), &key, &material).unwrap(), made);
        assert_eq!(rack.first.find(access(), &key).unwrap().unwrap(), made);
        assert_eq!(rack.second.import(access(), &key, &material).unwrap().handle, made.handle);
        let another = software_key(algorithm).1;
        assert_stalls(rack.first.import(access(), &key, &another), Reason::KeyMismatch, "another");
        let version = Version { key, made };
        for token in [&mut *rack.first, &mut *rack.second] {
            match algorithm {
                Hs384 => {
                    let how = format!(
                        "dgst -sha384 -mac HMAC -macopt hexkey:{} -binary in",
                        hex(&secret)
                    );
                    let mac = version.apply(token, Use::Sign(MESSAGE)).ok();
                    assert_eq!(mac, openssl(&how, &[("in", MESSAGE)]));
                }
                A256Gcm => {
                    let Sealed { iv, ciphertext, tag } =
                        token.encrypt(access(), version.held(), MESSAGE, b"aad").unwrap();
                    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &secret).unwrap());
                    let (iv, mut text) =
                        (Nonce::try_assume_unique_for_key(&iv), [ciphertext, tag].concat());
                    assert_eq!(
                        key.open_in_place(iv.unwrap(), Aad::from(b"aad"), &mut text).unwrap(),
                        MESSAGE
                    );
                }
                _ => version.assert_works(token),
            }
        }
        rack.first.destroy(access(), version.held()).unwrap();
    }
    // SoftHSM2 2.6.1 cannot unwrap this kind, and the attempt must leave nothing behind.
    let refused = rack.first.import(access(), &blueprint(EdDsa), &software_key(EdDsa).1);
    assert_stalls(refused, Reason::BackendRefused, "import.backendKey");
    assert_eq!(rack.objects("first"), 0);
    let listing = rack.tool("second", "--list-objects");
    assert!(listing.contains("sensitive") && !listing.contains("extractable"), "{listing}");
}

#[test]
fn a_lost_login_or_module_is_reported_and_never_taken_for_a_lost_key() {
    let Some(mut rack) = Rack::open() else { return };
    let ids = [&rack.first, &rack.second].map(|token| token.identity().id.clone());
    assert_ne!(ids[0], ids[1]);
    assert_eq!(driver().discover(&ids).unwrap().len(), 0);
    let version = Version::create(&mut *rack.first, Es256);
    let neighbour = Version::create(&mut *rack.second, Es256);

    // The module is logged in, and must not vouch for a PIN that it has not checked.
    let mut again = driver().discover(&ids[1..]).unwrap().remove(0);
    assert_eq!(again.identity(), rack.first.identity());
    assert_eq!(again.login_state().unwrap(), Login::Needed { tries: None });
    assert!(matches!(again.login(b"000000"), Err(Fault::WrongPin)));
    assert!(matches!(rack.first.inspect(access(), version.held()), Err(Fault::LoggedOut)));
    assert!(matches!(rack.first.create(access(), &version.key), Err(Fault::LoggedOut)));
    assert!(matches!(rack.first.destroy(access(), version.held()), Err(Fault::LoggedOut)));
    rack.first.login(PIN.as_bytes()).unwrap();
    version.assert_works(&mut *rack.first);

    Pkcs11::new(softhsm::module().unwrap()).unwrap().finalize().unwrap();
    for (token, version) in [(&mut *rack.first, &version), (&mut *rack.second, &neighbour)] {
        until_logged_out(token, version);
        token.login(PIN.as_bytes()).unwrap();
        version.assert_works(token);
    }
    version.assert_works(&mut *rack.first);
}

#[test]
fn a_module_that_does_not_load_is_named() {
    for path in ["libsofthsm2.so", "/nowhere/module.so", env!("CARGO_MANIFEST_PATH")] {
        let allowed =
            Allowlist { pkcs11_modules: vec![("hsm".into(), path.into())], ..<_>::default() };
        let message = drivers(&allowed).err().unwrap().message;
        assert!(message.contains(path) && message.contains("absolute path"), "{message}");
    }
}

/// Two tokens, logged in.
struct Rack {
    hsm: SoftHsm,
    first: Box<dyn Device>,
    second: Box<dyn Device>,
}

impl Rack {
    const ALGORITHMS: [Algorithm; 17] = [
        Es256, Es384, Es512, Rs256, Rs384, Rs512, Ps256, Ps384, Ps512, EdDsa, Es256k, Hs256, Hs384,
        Hs512, A128Gcm, A256Gcm, RsaOaep256,
    ];

    fn open() -> Option<Self> {
        let prepare = |command: &mut std::process::Command| {
            let folder = tempfile::tempdir().unwrap();
            command.envs([SoftHsm::create(folder.path(), &["first", "second"])
                .unwrap()
                .environment()]);
            folder
        };
        if !is_own_process(prepare) {
            return None;
        }
        let settings = PathBuf::from(env::var_os(softhsm::VARIABLE).unwrap());
        let hsm = SoftHsm::create(settings.parent().unwrap(), &["first"]).unwrap();
        assert_eq!(fs::read_dir(settings.with_file_name("tokens")).unwrap().count(), 2);
        let mut tokens = driver().discover(&[]).unwrap();
        tokens.sort_by_key(|token| token.identity().label.clone());
        for token in &mut tokens {
            token.login(PIN.as_bytes()).unwrap();
            assert_eq!(token.login_state().unwrap(), Login::NotNeeded);
        }
        let [first, second] = tokens.try_into().ok().expect("two tokens");
        Some(Self { hsm, first, second })
    }

    fn tool(&self, token: &str, arguments: &str) -> String {
        self.hsm.tool(token, &Vec::from_iter(arguments.split(' '))).unwrap()
    }

    fn objects(&self, token: &str) -> usize {
        self.tool(token, "--list-objects").matches("Key Object").count()
    }
}

fn driver() -> Box<dyn Driver> {
    let pkcs11_modules = vec![("softhsm".into(), softhsm::module().unwrap())];
    drivers(&Allowlist { pkcs11_modules, ..<_>::default() }).unwrap().remove(0)
}

/// A key from OpenSSL: as PEM or bytes, and as the software backend holds it.
fn software_key(algorithm: Algorithm) -> (Vec<u8>, Made) {
    let load = |stored| Software::load(algorithm, Handle::new(stored)).unwrap();
    let kind = match (algorithm.family(), KeySpec::from(algorithm).bytes) {
        (_, Some(bytes)) => {
            let secret = random_bytes(bytes as usize).to_vec();
            return (secret.clone(), load(secret));
        }
        (Family::Ec, _) => "EC -pkeyopt ec_paramgen_curve:P-256",
        (Family::Rsa, _) => "RSA",
        _ => "ED25519",
    };
    let pem = openssl(&format!("genpkey -algorithm {kind}"), &[]).unwrap();
    let stored = der::pem::decode_vec(&pem).unwrap().1;
    (pem, load(stored))
}

fn assert_seals(token: &mut dyn Device, version: &Version) {
    for (plaintext, aad) in [(&b""[..], &b"header"[..]), (MESSAGE, b""), (&[0; 4000], b"h")] {
        let sealed = token.encrypt(access(), version.held(), plaintext, aad).unwrap();
        assert_eq!(version.apply(token, Use::Decrypt(&sealed, aad)).unwrap(), plaintext);
        assert_ne!(token.encrypt(access(), version.held(), plaintext, aad).unwrap().iv, sealed.iv);
        assert_rejected(version.apply(token, Use::Decrypt(&sealed, b"other")));
        let short = Sealed { tag: sealed.tag[..12].to_vec(), ..sealed };
        assert_rejected(version.apply(token, Use::Decrypt(&short, aad)));
        assert_eq!(token.login_state().unwrap(), Login::NotNeeded, "bad input ended the login");
    }
}
