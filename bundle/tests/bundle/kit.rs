//! The signing keys are Ed25519 keys, each known by the one byte of its seed.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use keywright_bundle::{
    Error,
    kit::{Draft, Files, Kit, Memory, Published, Rejection, Rejection::*, Request, Trust},
};
use keywright_keys::{ObjectRef, Timestamp};
use serde_json::{Value, json};

use crate::{as_saved, assert_refused, fixture};

const EXPIRY: Timestamp = Timestamp::constant(2_000_000_000, 0);
const THIEF: u8 = 200;

fn pair(key: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[key; 32]).unwrap()
}

fn files(keys: &[u8], revoked: &[u8]) -> Files {
    let jwk = |key: &u8| json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "kid": format!("k{key}"), "x": BASE64.encode(pair(*key).public_key())});
    let revoked: Vec<Value> = revoked.iter().map(|key| json!({"kid": format!("k{key}")})).collect();
    let canonical = keywright_keys::jwks::canonical;
    let jwks = canonical(&json!({"keys": keys.iter().map(jwk).collect::<Vec<_>>()}));
    Files { jwks, revocations: canonical(&json!({"revoked": revoked})) }
}

fn draft(
    previous: Option<&Kit>,
    signer: &Files,
    api: Files,
    sequence: Option<u64>,
) -> Result<Draft, Error> {
    let (profile, issuer) = (ObjectRef::new("team", "api"), Some("https://id".into()));
    let profiles = vec![Published { profile, issuer, audiences: vec!["shop".into()], files: api }];
    Draft::new(Request { profiles, signer, previous, sequence, expires_at: EXPIRY })
}

fn jws(key: u8, typ: &str, payload: &str) -> [String; 3] {
    let header = BASE64.encode(format!(r#"{{"alg":"EdDSA","kid":"k{key}","typ":"{typ}"}}"#));
    let payload = BASE64.encode(payload);
    let signature = BASE64.encode(pair(key).sign(format!("{header}.{payload}").as_bytes()));
    [header, payload, signature]
}

fn sign(draft: Draft, key: u8, typ: &str) -> Result<Kit, Error> {
    let [header, _, signature] = jws(key, typ, &draft.payload());
    draft.sign(&format!("k{key}"), format!("{header}..{signature}"))
}

/// Signed by the first of `keys`.
fn kit(previous: Option<&Kit>, keys: &[u8], revoked: &[u8]) -> Kit {
    let draft = draft(previous, &files(keys, revoked), files(&[100], &[101]), None);
    sign(draft.unwrap(), keys[0], Kit::TYPE).unwrap()
}

fn judge(kit: &Kit, trusted: &[u8], memory: &mut Memory) -> Option<Rejection> {
    let trust = Trust::parse(files(trusted, &[]).jwks.as_bytes()).unwrap();
    kit.check(&trust, memory, 0, Timestamp::UNIX_EPOCH).err().map(|refusal| refusal.reason)
}

#[test]
fn the_first_formats_stay_as_they_are_and_newer_ones_are_refused() {
    let made = kit(Some(&kit(None, &[1, 2, 9], &[])), &[2, 3], &[9]);
    let mut memory = Memory::default();
    assert_eq!(judge(&made, &[1], &mut memory), None);
    let text = |bytes| String::from_utf8(bytes).unwrap();
    assert_eq!(
        [made.encode().unwrap(), memory.encode().unwrap()].map(text),
        ["kit-1.json", "state-1.json"].map(fixture).map(text)
    );
    assert_eq!(Memory::parse(&fixture("state-1.json")).unwrap(), memory);
    let pretty = format!("{:#}", serde_json::from_slice::<Value>(&fixture("kit-1.json")).unwrap());
    as_saved(&pretty).iter().for_each(|file| assert_eq!(Kit::parse(file).unwrap(), made));
    assert_eq!(Kit::parse(br#"{"format":2}"#), Err(Error::Newer { found: 2, known: 1 }));
    assert_eq!(Memory::parse(br#"{"format":2}"#), Err(Error::Newer { found: 2, known: 1 }));
    let extended = |file, field| {
        text(fixture(file)).replacen(field, &format!(r#""later":1,{field}"#), 1).into_bytes()
    };
    let later =
        "a later release wrote it: it has a field or a value that this release does not know";
    assert_refused(Kit::parse(&extended("kit-1.json", r#""chain":"#)), later);
    assert_refused(Kit::parse(&extended("kit-1.json", r#""sequence":"#)), later);
    assert_refused(Memory::parse(&extended("state-1.json", r#""given":"#)), later);
    assert_refused(Kit::parse(&vec![b' '; Kit::MAX_BYTES + 1]), "over the limit");
}

#[test]
fn no_byte_of_a_kit_can_be_changed() {
    let file = fixture("kit-1.json");
    for at in 0..file.len() {
        let mut altered = file.clone();
        altered[at] ^= 1;
        if let Ok(kit) = Kit::parse(&altered) {
            assert_eq!(judge(&kit, &[1, 2], &mut Memory::default()), Some(KitAltered), "byte {at}");
        }
    }
}

#[test]
fn a_kit_ends_at_its_expiry_and_a_token_is_no_signature_for_one() {
    let (made, trust) =
        (kit(None, &[1], &[]), Trust::parse(files(&[1], &[]).jwks.as_bytes()).unwrap());
    let at = |now| made.check(&trust, &mut Memory::default(), 0, now).err().map(|no| no.reason);
    assert_eq!(
        [EXPIRY - keywright_keys::Duration::millis(1), EXPIRY].map(at),
        [None, Some(KitExpired)]
    );
    let unsigned = draft(None, &files(&[1], &[]), files(&[100], &[]), None).unwrap();
    assert!(sign(unsigned, 1, "JWT").is_err());

    let checked = made.check(&trust, &mut Memory::default(), 0, Timestamp::UNIX_EPOCH).unwrap();
    let (profile, files) = checked.profiles().next().unwrap();
    let reason = |key, claims| {
        profile.verify(files, &jws(key, "JWT", claims).join("."), None, EXPIRY).reason
    };
    assert_eq!(reason(100, r#"{"iss":"https://id","aud":["shop"]}"#), None);
    assert_eq!(reason(100, r#"{"iss":"https://other","aud":"shop"}"#), Some("WrongIssuer"));
    assert_eq!(reason(100, "[]"), Some("Malformed"));
    assert_eq!(reason(1, "{}"), Some("UnknownKid"));

    let private = json!({"kty": "OKP", "crv": "Ed25519", "d": BASE64.encode([1; 32]), "x": BASE64.encode(pair(1).public_key())});
    assert_refused(Trust::parse(private.to_string().as_bytes()), "only the public key");
    assert_refused(Trust::parse(br#"{"keys":[]}"#), "no public key");
}

#[test]
fn a_token_with_no_kid_is_tried_only_against_imported_keys() {
    let (made, files) = (kit(None, &[1], &[]), files(&[100, 102], &[101]));
    let verdict = |key: u8, imported: &[String]| {
        let parts = [r#"{"alg":"EdDSA"}"#, r#"{"iss":"https://id","aud":"shop"}"#];
        let signed = parts.map(|part| BASE64.encode(part)).join(".");
        let token = format!("{signed}.{}", BASE64.encode(pair(key).sign(signed.as_bytes())));
        let profile = &made.manifest().profiles[0];
        assert_eq!(profile.verify(&files, &token, None, EXPIRY).reason, Some("UnknownKid"));
        let verdict = profile.verify_with_imported(&files, imported, &token, None, EXPIRY);
        (verdict.reason, verdict.kid)
    };
    assert_eq!(verdict(100, &["k100".into()]), (None, Some("k100".into())));
    assert_eq!(verdict(102, &["k100".into()]), (Some("BadSignature"), None));
    assert_eq!(verdict(101, &["k101".into()]), (Some("UnknownKid"), None));
}

#[test]
fn trust_reaches_over_as_many_rotations_as_the_chain_holds() {
    let mut last = kit(None, &[1, 2], &[]);
    for key in 2..=Kit::MAX_CHAIN as u8 + 1 {
        last = kit(Some(&last), &[key, key + 1], &[]);
    }
    let read = |kit: &Kit| Kit::parse(&kit.encode().unwrap()).unwrap();
    assert_eq!(judge(&read(&last), &[1], &mut Memory::default()), None);
    let next = read(&kit(Some(&last), &[66, 67], &[]));
    assert_eq!(judge(&next, &[1], &mut Memory::default()), Some(KitUntrusted));
    assert_eq!(judge(&next, &[2], &mut Memory::default()), None);
    assert_eq!(
        judge(&kit(Some(&last), &[THIEF], &[]), &[1], &mut Memory::default()),
        Some(KitUntrusted)
    );
}

#[test]
fn a_verifier_that_remembers_takes_no_older_kit_and_no_key_that_was_let_go() {
    let first = kit(None, &[1, 2], &[]);
    let second = kit(Some(&first), &[2, 3], &[]);
    let memory = &mut Memory::default();
    assert_eq!(
        [&second, &second, &first].map(|kit| judge(kit, &[1], memory)),
        [None, None, Some(KitSuperseded)]
    );
    assert_eq!(judge(&kit(Some(&first), &[2, 4], &[]), &[1], memory), Some(KitSuperseded));
    assert_eq!(judge(&second, &[THIEF], memory), Some(KitUntrusted), "a slip forgets nothing");
    assert_eq!(judge(&kit(Some(&second), &[1, THIEF], &[]), &[1], memory), Some(KitUntrusted));
}

#[test]
fn what_a_thief_has_signed_ends_with_the_revocation() {
    let first = kit(None, &[1, 2], &[]);
    let forged = draft(None, &files(&[1, THIEF], &[]), files(&[THIEF], &[]), Some(1000));
    let forged = sign(forged.unwrap(), 1, Kit::TYPE).unwrap();
    let heir = kit(Some(&forged), &[THIEF], &[]);
    let genuine = kit(Some(&first), &[2, 3], &[1]);

    let memory = &mut Memory::default();
    assert_eq!(
        [&forged, &genuine, &forged, &heir].map(|kit| judge(kit, &[1], memory)),
        [None, Some(TrustRevoked), Some(KitUntrusted), Some(KitUntrusted)]
    );
    // The thief's sequence number does not keep the genuine kit out.
    let greedy = draft(Some(&first), &files(&[1, 2], &[]), files(&[THIEF], &[]), Some(1000));
    let greedy = sign(greedy.unwrap(), 1, Kit::TYPE).unwrap();
    let memory = &mut Memory::default();
    assert_eq!(
        [&greedy, &genuine, &greedy].map(|kit| judge(kit, &[1], memory)),
        [None, None, Some(KitUntrusted)]
    );
    // One whom the thief has led on to another key is put right by new keys to trust.
    let memory = &mut Memory::default();
    assert_eq!([&heir, &genuine].map(|kit| judge(kit, &[1], memory)), [None, Some(KitSuperseded)]);
    assert_eq!(
        [&genuine, &heir].map(|kit| judge(kit, &[2, 3], memory)),
        [None, Some(KitUntrusted)]
    );
    // One that had the standby, by hand or from a kit, goes on with it.
    for (trusted, seen) in [(&[1, 2][..], None), (&[1], Some(&first))] {
        let memory = &mut Memory::default();
        seen.into_iter().for_each(|seen| assert_eq!(judge(seen, trusted, memory), None));
        assert_eq!(
            [&genuine, &forged, &heir].map(|kit| judge(kit, trusted, memory)),
            [None, Some(KitUntrusted), Some(KitUntrusted)]
        );
    }
    // A kit that begins anew knows the revoked key by its kid alone.
    let memory = &mut Memory::default();
    assert_eq!(judge(&kit(None, &[2, 3], &[1]), &[1, 2], memory), None);
    assert_eq!(judge(&forged, &[1, 2], memory), Some(KitUntrusted));
}

#[test]
fn an_export_never_goes_back() {
    let previous = kit(Some(&kit(None, &[1, 2], &[])), &[2, 3], &[1]);
    let next = |signers: &[u8], api: &[u8], sequence| {
        draft(Some(&previous), &files(signers, &[]), files(api, &[101]), sequence)
    };
    assert_refused(next(&[2, 3], &[100, 101], None), "lists as revoked");
    assert_refused(next(&[1, 2], &[100], None), "lists as revoked");
    assert_refused(next(&[2, 3], &[100], Some(1)), "must be from 3");
    assert_refused(next(&[2, 3], &[100], Some(Kit::MAX_SEQUENCE + 1)), "must be from 3");
    assert_refused(next(&[2, 3], &[102], Some(2)), "other contents");
    assert_eq!(next(&[2, 3], &[100], Some(2)).unwrap().manifest(), previous.manifest());
}

#[test]
fn a_kit_over_a_limit_is_neither_made_nor_read() {
    let signer = files(&[1], &[]);
    let of_profiles = |count: usize| {
        let published = |number: usize| Published {
            profile: ObjectRef::new("team", format!("p{number}")),
            issuer: None,
            audiences: Vec::new(),
            files: signer.clone(),
        };
        let (profiles, sequence) = ((0..count).map(published).collect(), Some(Kit::MAX_SEQUENCE));
        Draft::new(Request {
            profiles,
            signer: &signer,
            previous: None,
            sequence,
            expires_at: EXPIRY,
        })
    };
    assert_refused(of_profiles(257), "at most 256 profiles");
    let file = sign(of_profiles(256).unwrap(), 1, Kit::TYPE).unwrap().encode().unwrap();
    assert!(Kit::parse(&file).is_ok());

    let fullest: Value = serde_json::from_slice(&file).unwrap();
    let link = serde_json::from_slice::<Value>(&fixture("kit-1.json")).unwrap()["signed"].take();
    for (pointer, value) in [
        ("/signed/manifest/profiles", json!(vec![&link["manifest"]["profiles"][0]; 257])),
        ("/signed/manifest/sequence", json!(Kit::MAX_SEQUENCE + 1)),
        ("/chain", json!(vec![&link; Kit::MAX_CHAIN + 1])),
    ] {
        let mut over = fullest.clone();
        *over.pointer_mut(pointer).unwrap() = value;
        assert_refused(Kit::parse(over.to_string().as_bytes()), "over the limits");
    }

    let mut state = fixture("state-1.json");
    state.resize(Memory::MAX_BYTES + 1, b' ');
    assert!(Memory::parse(&state[..Memory::MAX_BYTES]).is_ok());
    assert_refused(Memory::parse(&state), "over the limit of 1048576");
}
