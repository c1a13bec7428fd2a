//! The same key gives the same bytes in every form.

use base64::{Engine, engine::general_purpose::STANDARD};
use der::{
    Decode, Encode,
    asn1::{BitStringRef, OctetStringRef},
};
use keywright_keyfile::{pem, usual_algorithm};
use keywright_keys::{Algorithm, Reason};
use pkcs8::PrivateKeyInfoRef;
use serde_json::json;

use crate::workshop::*;

#[test]
fn rsa() {
    let private = [TRADITIONAL, OPENSSH, &["openssl rsa -in key -traditional -outform DER"]];
    let public = [
        "openssl rsa -in key -RSAPublicKey_out",
        "openssl rsa -in key -RSAPublicKey_out -outform DER",
        "ssh-keygen -y -f key",
    ];
    assert_same(&Workshop::new(RSA), Algorithm::Rs256, &private.concat(), &public);
}

#[test]
fn every_curve() {
    for (curve, algorithm) in [
        ("P-256", Algorithm::Es256),
        ("P-384", Algorithm::Es384),
        ("P-521", Algorithm::Es512),
        ("secp256k1", Algorithm::Es256k),
    ] {
        let mut private = vec![
            "openssl ec -in key -outform DER",
            "openssl ec -in key -param_out; openssl ec -in key",
            "openssl ec -in key -no_public",
            "openssl ec -in key -conv_form compressed",
        ];
        private.extend(TRADITIONAL);
        let mut public = vec!["openssl ec -in key -pubout -conv_form compressed"];
        if algorithm != Algorithm::Es256k {
            private.extend(OPENSSH);
            private.push("openssl ec -in key -param_enc explicit");
            private.push("openssl ec -in key -param_enc explicit | openssl pkey");
            public.push("echo \"no-pty $(ssh-keygen -y -f key) a comment\"");
        }
        let workshop = Workshop::new(&format!("-algorithm EC -pkeyopt ec_paramgen_curve:{curve}"));
        assert_same(&workshop, algorithm, &private, &public);
    }
}

#[test]
fn ed25519() {
    assert_same(&Workshop::new(ED25519), Algorithm::EdDsa, &[], &[]);
}

#[test]
fn ed25519_from_ssh_keygen_is_the_key_that_openssl_derives() {
    let workshop = Workshop::new(ED25519);
    let private =
        read(workshop.run("ssh-keygen -qt ed25519 -N '' -f id; cat id"), Algorithm::EdDsa);
    let private = private.unwrap();
    let public = read(workshop.run("cat id.pub"), Algorithm::EdDsa).unwrap();
    workshop.write("key", pem(&private.private.unwrap()).as_bytes());
    assert_eq!(private.public_key, public.public_key);
    assert_eq!(public.public_key.unwrap().spki(), workshop.spki());
}

#[test]
fn pkcs8_v2_is_stored_as_v1_if_its_public_key_is_right() {
    let workshop = Workshop::new(ED25519);
    let (v1, spki) = (workshop.run("openssl pkey -in key -outform DER"), workshop.spki());
    let v2 = |public: &[u8]| {
        let public_key = Some(BitStringRef::from_bytes(&public[12..]).unwrap());
        PrivateKeyInfoRef { public_key, ..Decode::from_der(&v1).unwrap() }.to_der().unwrap()
    };
    assert_eq!(handle(read(v2(&spki), Algorithm::EdDsa)), v1);
    let other = v2(&Workshop::new(ED25519).spki());
    assert_refused(read(other, Algorithm::EdDsa), Reason::KeyMismatch, "public part");
}

#[test]
fn a_parameters_block_names_the_curve_of_a_bare_scalar() {
    let workshop = Workshop::new(P256);
    let full = workshop.run("openssl ec -in key -outform DER");
    let mut bare = sec1::EcPrivateKey::from_der(&full).unwrap();
    (bare.parameters, bare.public_key) = (None, None);
    let bare =
        der::pem::encode_string("EC PRIVATE KEY", Default::default(), &bare.to_der().unwrap());
    let bare = bare.unwrap();
    assert_refused(read(&bare, Algorithm::Es256), Reason::InvalidKey, "does not name its curve");
    let named = workshop.text("openssl ec -in key -param_out") + &bare;
    assert_eq!(handle(read(named, Algorithm::Es256)), handle(read(full, Algorithm::Es256)));
}

// OpenSSL has ML-DSA only from 3.5, so these keys are made by the library under the providers.
#[test]
fn ml_dsa_as_a_seed_or_with_its_expanded_key() {
    use aws_lc_rs::{
        encoding::AsRawBytes,
        signature::{self, KeyPair, PqdsaKeyPair},
    };
    for (algorithm, level) in [
        (Algorithm::MlDsa44, &signature::ML_DSA_44_SIGNING),
        (Algorithm::MlDsa65, &signature::ML_DSA_65_SIGNING),
        (Algorithm::MlDsa87, &signature::ML_DSA_87_SIGNING),
    ] {
        let seed = [7; 32];
        let pair = PqdsaKeyPair::from_seed(level, &seed).unwrap();
        let stored = pair.to_pkcs8v1().unwrap().as_ref().to_vec();
        let wrapped = |inner: Vec<u8>| {
            let private_key = OctetStringRef::new(&inner).unwrap();
            PrivateKeyInfoRef { private_key, ..Decode::from_der(&stored).unwrap() }
                .to_der()
                .unwrap()
        };
        let expanded = pair.private_key().as_raw_bytes().unwrap();
        let parts = [&seed, expanded.as_ref()].map(|part| OctetStringRef::new(part).unwrap());
        let jwk = json!({
            "kty": "AKP", "alg": algorithm, "pub": b64(pair.public_key().as_ref()), "priv": b64(&seed),
        });
        for form in [stored.clone(), wrapped(parts.to_der().unwrap()), jwk.to_string().into()] {
            assert_eq!(usual_algorithm(&form, None, None), Ok(algorithm));
            assert_eq!(handle(read(form, algorithm)), stored);
        }
        let public = read(&stored, algorithm).unwrap().public_key.unwrap();
        for form in [public.pem().into(), wrapped(parts[1].to_der().unwrap())] {
            assert_eq!(read(form, algorithm).unwrap().public_key.unwrap(), public);
        }
    }
}

#[test]
fn whatever_happened_to_the_text() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Algorithm::Es256));
    for text in [
        workshop.text("cat key"),
        workshop.text("openssl ec -in key -param_out; openssl ec -in key"),
        workshop.text(OPENSSH[0]),
        workshop.text("openssl pkey -in key -outform DER | openssl base64"),
        format!("{:#}\n", workshop.jwk()),
    ] {
        let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{mark}{text}").encode_utf16().flat_map(unit).collect()
        };
        let mut forms = vec![
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            text.replace('\n', " "),
            text.replace('\n', ""),
            text.replace('\n', "\\n"),
            text.replace('\n', "\\r\\n"),
            text.replace('\n', " \n\n\t  "),
            format!("\u{feff}{text}"),
            format!("'{text}'"),
            json!(text).to_string(),
            STANDARD.encode(&text),
            b64(STANDARD.encode(&text).as_bytes()),
        ];
        if text.starts_with(['-', '{']) {
            forms.push(format!("The key {{prod}}:\n{text}\nKeep it safe."));
            forms.push(format!("KEY=\"{}\"", text.replace('\n', "\\n")));
        }
        if text.starts_with('-') {
            let account = json!({"type": "service_account", "private_key": text}).to_string();
            forms.push(account.replace('/', "\\/").replace('+', "\\u002B"));
        }
        let mut forms: Vec<_> = forms.into_iter().map(String::into_bytes).collect();
        for mark in ["", "\u{feff}"] {
            forms.extend([utf16(mark, u16::to_le_bytes), utf16(mark, u16::to_be_bytes)]);
        }
        for (index, form) in forms.iter().enumerate() {
            let key =
                read(form, Algorithm::Es256).unwrap_or_else(|e| panic!("{index} {text}: {e}"));
            assert_eq!(key.private.unwrap().expose(), expected, "{index} {text}");
        }
    }
}

#[test]
fn sizes_are_the_real_ones_and_a_modulus_has_no_leading_zero() {
    let workshop = Workshop::new("-algorithm RSA -pkeyopt rsa_keygen_bits:2056");
    let key = read(workshop.run("cat key"), Algorithm::RsaOaep256).unwrap();
    assert_eq!((key.spec.bits, key.spec.bytes), (Some(2056), None));
    let modulus = workshop.text("openssl rsa -in key -modulus -noout");
    let digits = modulus.trim().strip_prefix("Modulus=").unwrap();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let modulus: Vec<u8> = (0..digits.len()).step_by(2).map(byte).collect();
    assert!(modulus.len() == 257 && modulus[0] >= 0x80, "DER pads this modulus");
    assert_eq!(key.public_key.unwrap().jwk()["n"], b64(&modulus));
}

#[test]
fn ec_coordinates_keep_leading_zeros() {
    // The top byte of a P-521 coordinate holds one bit, so one key in four will do.
    let (workshop, spki) = (0..200)
        .map(|_| Workshop::new("-algorithm EC -pkeyopt ec_paramgen_curve:P-521"))
        .map(|workshop| (workshop.spki(), workshop))
        .find_map(|(spki, workshop)| (spki[26] == 0 && spki[92] == 0).then_some((workshop, spki)))
        .unwrap();
    let (x, y) = spki[26..].split_at(66);
    let stripped = edited(&workshop.jwk(), json!({"x": b64(&x[1..]), "y": b64(&y[1..])}));
    for form in [workshop.text("cat key"), stripped.to_string()] {
        let jwk = read(form, Algorithm::Es512).unwrap().public_key.unwrap().jwk();
        assert_eq!((&jwk["x"], &jwk["y"]), (&b64(x), &b64(y)));
    }
}

/// Checks the forms that every type has, and those that these scripts print.
fn assert_same(workshop: &Workshop, algorithm: Algorithm, private: &[&str], public: &[&str]) {
    workshop.run(CHAIN);
    let spki = workshop.spki();
    let first = read(workshop.run("cat key"), algorithm).unwrap().private.unwrap();
    workshop.write("exported", pem(&first).as_bytes());
    assert_eq!(workshop.run("openssl pkey -in exported -check -noout"), b"Key is valid\n");
    assert_eq!(workshop.run("openssl pkey -in exported -pubout -outform DER"), spki);

    let jwk = workshop.jwk();
    workshop.write("jwk", jwk.to_string().as_bytes());
    let secrets = json!({"d": null, "p": null, "q": null, "dp": null, "dq": null, "qi": null});
    workshop.write("public.jwk", edited(&jwk, secrets).to_string().as_bytes());
    for (scripts, expected) in
        [([PRIVATE, private].concat(), Some(first.expose())), ([PUBLIC, public].concat(), None)]
    {
        for script in scripts {
            let key = read(workshop.run(script), algorithm);
            let key = key.unwrap_or_else(|problem| panic!("{algorithm}, {script}: {problem}"));
            assert_eq!(key.public_key.unwrap().spki(), spki, "{algorithm}, {script}");
            assert_eq!(key.private.as_ref().map(|key| key.expose()), expected, "{script}");
        }
    }
    for script in ["cat key", "cat jwk", "cat leaf"] {
        assert_eq!(usual_algorithm(&workshop.run(script), None, None), Ok(algorithm));
    }
}

const CHAIN: &str = "openssl req -x509 -newkey ed25519 -nodes -keyout ca.key -subj /CN=ca -out ca
    openssl req -new -key key -subj /CN=leaf -out request
    openssl x509 -req -in request -CA ca -CAkey ca.key -set_serial 1 -out leaf";
const PRIVATE: &[&str] = &[
    "cat exported",
    "cat jwk",
    "openssl pkcs8 -topk8 -nocrypt -in key -outform DER",
    "openssl pkcs8 -topk8 -nocrypt -in key -outform DER; echo",
    "openssl pkcs8 -topk8 -in key -passout env:PW",
    "openssl pkcs8 -topk8 -in key -passout env:PW -outform DER",
    "openssl pkey -in key -text",
    "cat key leaf ca",
    "cat ca leaf request key",
    "cat key; openssl pkey -in key -pubout",
    "openssl pkcs12 -export -inkey key -in leaf -passout pass: | openssl pkcs12 -nodes -passin pass:",
];
const PUBLIC: &[&str] = &[
    "cat public.jwk",
    "openssl pkey -in key -pubout",
    "openssl pkey -in key -pubout -outform DER",
    "openssl x509 -in leaf -outform DER",
    "cat leaf ca",
    "cat ca leaf",
];
const TRADITIONAL: &[&str] = &[
    "openssl pkey -in key -traditional",
    "openssl pkey -in key -traditional | sed 's/[A-Z]* PRIVATE/PRIVATE/'",
];
const OPENSSH: &[&str] = &[
    "cp key id; ssh-keygen -qp -N '' -f id >&2; grep -q OPENSSH id; cat id",
    "cp key id; ssh-keygen -qp -N \"$PW\" -a 1 -f id >&2; cat id",
];
