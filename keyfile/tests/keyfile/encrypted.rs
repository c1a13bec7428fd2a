//! Passwords, ciphers and the limits on their cost.

use der::{Any, Decode, Encode, Tag, TagNumber, asn1::ObjectIdentifier};
use keywright_keyfile::Request;
use keywright_keys::{Algorithm::Es256, Reason};
use pkcs8::{
    EncryptedPrivateKeyInfoRef,
    pkcs5::{EncryptionScheme, pbes2::Kdf},
};

use crate::workshop::*;

#[test]
fn the_usual_ciphers_open() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Es256));
    let pkcs8 =
        ["-v2 aes128", "-v2 des3", "-v2 aes256 -v2prf hmacWithSHA1", "-scrypt -scrypt_N 256"];
    let openssh = ["aes256-cbc", "aes256-gcm@openssh.com", "chacha20-poly1305@openssh.com"];
    let pkcs8 = pkcs8.map(|options| format!("{PKCS8} {options}"));
    let openssh = openssh.map(|cipher| format!("{OPENSSH} -Z {cipher} >&2; cat id"));
    for script in pkcs8.iter().chain(&openssh) {
        assert_eq!(handle(read(workshop.run(script), Es256)), expected, "{script}");
    }
}

#[test]
fn a_password_may_come_from_a_file_and_is_named_when_missing_or_wrong() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Es256));
    let open = |file: &[u8], password: Option<&[u8]>| {
        keywright_keyfile::read(file, Request { algorithm: Es256, password, kid: None })
    };
    let line = format!("{PASSWORD}\n");
    let windows = format!("\u{feff}{PASSWORD}\r\n");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [workshop.run(PKCS8), workshop.run(&format!("{OPENSSH} >&2; cat id"))] {
        for password in [line.as_bytes(), windows.as_bytes(), &utf16] {
            assert_eq!(handle(open(&file, Some(password))), expected);
        }
        assert_refused(open(&file, None), Reason::PasswordRequired, "encrypted");
        assert_refused(open(&file, Some(b"")), Reason::WrongPassword, "does not open");
        assert_refused(open(&file, Some(&[b'a'; 1025])), Reason::WrongPassword, "1024");
        let wrong = open(&file, Some(b"hunter2\n")).unwrap_err();
        assert!(wrong.reason == Reason::WrongPassword && !wrong.message.contains("hunter2"));
    }
    let with_newline = workshop.run(&format!("PW=\"$PW\n\"; {PKCS8}"));
    assert_eq!(handle(open(&with_newline, Some(line.as_bytes()))), expected);
}

#[test]
fn a_costly_derivation_is_refused_before_it_starts() {
    let workshop = Workshop::new(P256);
    let changed = |options: &str, change: &dyn Fn(&mut Kdf)| {
        let der = workshop.run(&format!("{PKCS8} -outform DER {options}"));
        let mut info = EncryptedPrivateKeyInfoRef::from_der(&der).unwrap();
        let EncryptionScheme::Pbes2(parameters) = &mut info.encryption_algorithm else { panic!() };
        change(&mut parameters.kdf);
        read(info.to_der().unwrap(), Es256)
    };
    let iterations = changed("", &|kdf| {
        let Kdf::Pbkdf2(kdf) = kdf else { panic!() };
        kdf.iteration_count = 2_000_001;
    });
    assert_refused(iterations, Reason::InvalidKey, "2000001 PBKDF2 iterations");
    for (n, r, p, words) in [
        (1 << 15, 9, 1, "scrypt memory"),
        (1 << 16, 8, 1, "scrypt memory"),
        (1 << 63, 8, 1, "scrypt memory"),
        (2, 33, 1, "scrypt's r"),
        (2, 8, 9, "scrypt's p"),
        (0, 8, 1, "damaged"),
        (2, 0, 1, "damaged"),
    ] {
        let result = changed("-scrypt -scrypt_N 2", &|kdf| {
            let Kdf::Scrypt(kdf) = kdf else { panic!() };
            (kdf.cost_parameter, kdf.block_size, kdf.parallelization) = (n, r, p);
        });
        assert_refused(result, Reason::InvalidKey, words);
    }

    let mut openssh = workshop.run(&format!("{OPENSSH} >&2; grep -v -e - id | openssl base64 -d"));
    let rounds = &mut openssh[63..67];
    assert_eq!(rounds, 1u32.to_be_bytes());
    rounds.copy_from_slice(&129u32.to_be_bytes());
    assert_refused(read(openssh, Es256), Reason::InvalidKey, "129 bcrypt rounds");
}

#[test]
fn pkcs12_is_refused_past_4_million_iterations_in_all() {
    let workshop = Workshop::new(P256);
    let wrap = |tag, bytes: &[u8]| Any::new(tag, bytes).unwrap().to_der().unwrap();
    let typed = |oid: &str, value: &[u8]| {
        let oid = ObjectIdentifier::new_unwrap(oid).to_der().unwrap();
        let explicit = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
        wrap(Tag::Sequence, &[oid, wrap(explicit, value)].concat())
    };
    let data = |items: &[u8]| {
        typed("1.2.840.113549.1.7.1", &wrap(Tag::OctetString, &wrap(Tag::Sequence, items)))
    };
    // No tool writes so many parts, so they are put together here, with no MAC.
    let file =
        |bags: &[u8]| wrap(Tag::Sequence, &[3u8.to_der().unwrap(), data(&data(bags))].concat());
    let [one, million] = [1, 1_000_000].map(|count| {
        let key = workshop.run(&format!("{PKCS8} -outform DER -v2 aes256 -iter {count}"));
        typed("1.2.840.113549.1.12.10.1.2", &key)
    });
    assert_eq!(handle(read(file(&one), Es256)), handle(read(workshop.run("cat key"), Es256)));
    let past_edge = [one, million.repeat(4)].concat();
    assert_refused(read(file(&past_edge), Es256), Reason::InvalidKey, "4000000 in all");
}

const PKCS8: &str = "openssl pkcs8 -topk8 -in key -passout env:PW";
const OPENSSH: &str = "cp key id; ssh-keygen -qp -N \"$PW\" -a 1 -f id";

#[test]
fn a_password_opens_in_either_spelling_of_an_accent() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Es256));
    for (set, typed) in [("caf\u{e9}", "cafe\u{301}\n"), ("cafe\u{301}", "caf\u{e9} ")] {
        let file = workshop.run(&format!("PW='{set}'; {PKCS8}"));
        let request = Request { algorithm: Es256, password: Some(typed.as_bytes()), kid: None };
        assert_eq!(handle(keywright_keyfile::read(&file, request)), expected);
    }
}
