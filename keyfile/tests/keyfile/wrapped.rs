//! Keys as other programs write them.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keyfile::{Examined, Request, examine, usual_algorithm};
use keywright_keys::{Algorithm, Algorithm::*, Problem, Reason::*};
use serde_json::{Value, json};

use crate::workshop::*;

fn pick(
    file: impl AsRef<[u8]>,
    algorithm: Algorithm,
    kid: Option<&str>,
) -> Result<Examined, Problem> {
    examine(file.as_ref(), Request { algorithm, password: None, kid })
}

/// As editors, shells and secret stores save a text.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![
        text.into(),
        format!("\n  {text} \n\n").into(),
        windows.into(),
        utf16,
        STANDARD.encode(text).into(),
    ]
}

#[test]
fn a_key_inside_another_file_is_found_with_its_kid() {
    let workshop = Workshop::new(RSA);
    let (pem, jwk) = (workshop.text("cat key"), workshop.jwk());
    let expected = handle(read(&pem, Rs256));
    let der = workshop.text("openssl rsa -in key -traditional -outform DER | base64 -w0");
    let public = STANDARD.encode(workshop.spki());
    let derived =
        b64(&workshop.run("openssl pkey -in key -pubout -outform DER | openssl sha256 -binary"));
    let google = json!({"type": "service_account", "private_key_id": "abc", "private_key": pem});
    let realm = |config| json!({"realm": "r", "components": {"org.keycloak.keys.KeyProvider": [{"providerId": "rsa-generated", "config": config}]}});
    let names = [("Modulus", "n"), ("Exponent", "e"), ("D", "d"), ("P", "p"), ("Q", "q")];
    let parameters: Value =
        names.iter().map(|(theirs, ours)| (*theirs, jwk[ours].clone())).collect();
    let xml: String = names
        .iter()
        .map(|(tag, ours)| format!("<{tag}>{}</{tag}>\n", jwk[ours].as_str().unwrap()))
        .collect();
    let dotnet = json!({
        "Kty": "RSA", "N": jwk["n"], "E": jwk["e"], "D": jwk["d"], "P": jwk["p"], "Q": jwk["q"], "X": null,
        "KeyId": "abc", "Kid": "abc", "Alg": "", "Use": "", "KeyOps": [], "Oth": [], "X5c": [], "KeySize": 2048,
    });
    let named = edited(&jwk, json!({"kid": "abc"}));
    for (text, kid) in [
        (format!("{google:#}"), Some("abc")),
        (format!("export GOOGLE='{google}'\nOTHER=1"), Some("abc")),
        (format!("GOOGLE={}", STANDARD.encode(google.to_string())), Some("abc")),
        (json!({"SecretString": google.to_string()}).to_string(), Some("abc")),
        (realm(json!({"privateKey": [der]})).to_string(), Some(&*derived)),
        (realm(json!({"privateKey": [der], "kid": ["abc"]})).to_string(), Some("abc")),
        (json!({"KeyId": "abc", "Parameters": parameters}).to_string(), Some("abc")),
        (format!("<RSAKeyValue>\n{xml}</RSAKeyValue>"), None),
        (dotnet.to_string(), Some("abc")),
        (named.to_string().replacen('{', r#"{"kid":"abc","kty":"RSA","#, 1), Some("abc")),
        (json!({"jwks": {"keys": [named]}}).to_string(), Some("abc")),
        (json!({"publicKey": public, "privateKey": der}).to_string(), None),
        (
            format!("AWS_ACCESS_KEY_ID=x\nJWT_KID=\"abc\"\nJWT_KEY={der}\nJWT_PUBLIC={public}"),
            Some("abc"),
        ),
        (format!("JWT_KID=abc\nJWT_KEY=\"{}\"", pem.replace('\n', "\\n")), Some("abc")),
        (format!("kind: Secret\ndata:\n  tls.key: {}\n", STANDARD.encode(&pem)), None),
        (format!("<key>\n{}</key>", workshop.text("base64 key")), None),
    ] {
        for file in as_saved(&text) {
            let key = read(&file, Rs256).unwrap_or_else(|it| panic!("{it}: {text:.80}"));
            assert_eq!(key.kid.as_deref(), kid, "{text:.80}");
            assert_eq!(handle(Ok(key)), expected, "{text:.80}");
        }
        assert_eq!(usual_algorithm(text.as_bytes(), None, None), Ok(Rs256));
        assert_refused(read(&text, Hs256), KeyMismatch, "");
    }
    let doubled = named.to_string().replacen('{', r#"{"kid":"other","#, 1);
    assert_refused(read(doubled, Rs256), InvalidKey, "kid twice");
    assert_refused(
        read(realm(json!({"priority": ["100"]})).to_string(), Rs256),
        InvalidKey,
        "kc.sh export",
    );
    let cut = json!({"public": public, "private": pem[..400]}).to_string();
    assert_refused(read(cut, Rs256), InvalidKey, "cut short");
}

#[test]
fn of_a_set_with_both_halves_the_private_one_is_taken_under_the_tokens_kid() {
    let whole = edited(&Workshop::new(P256).jwk(), json!({"kid": "private:a"}));
    let half = edited(&whole, json!({"kid": "public:a", "d": null}));
    for keys in [[&whole, &half], [&half, &whole]] {
        for kid in [None, Some("public:a")] {
            let key = pick(json!({"keys": keys}).to_string(), Es256, kid).unwrap().key;
            assert_eq!((key.private.is_some(), key.kid.unwrap()), (true, "public:a".into()));
        }
    }
}

#[test]
fn a_realm_with_several_keys_gives_the_one_that_is_named() {
    let [signing, encrypting] = [(); 2].map(|()| Workshop::new(RSA));
    let der = |it: &Workshop| it.text("openssl pkey -in key -outform DER | base64 -w0");
    let realm = json!({"realm": "r", "components": {"org.keycloak.keys.KeyProvider": [
        {"providerId": "rsa-enc-generated", "config": {"privateKey": [der(&encrypting)]}},
        {"providerId": "rsa-generated", "config": {"privateKey": [der(&signing)]}},
        {"providerId": "hmac-generated", "config": {"kid": ["mac"], "secret": [b64(&[7; 64])], "algorithm": ["HS512"]}},
    ]}})
    .to_string();
    assert_eq!(read(&realm, Rs256).unwrap().public_key.unwrap().spki(), signing.spki());
    assert_eq!(handle(read(&realm, Hs512)), [7; 64]);
    assert_eq!(usual_algorithm(realm.as_bytes(), None, Some("mac")), Ok(Hs512));
    let advice = usual_algorithm(realm.as_bytes(), None, None).unwrap_err().message;
    assert!(advice.contains("2 keys that fit") && advice.contains(r#""mac" (HS512)"#), "{advice}");
}

#[test]
fn another_file_holds_at_most_8_private_keys_and_32_in_all() {
    let workshop = Workshop::new(P256);
    for (half, most) in [("", 8), ("| openssl pkey -pubout", 32)] {
        let script = format!("openssl genpkey {P256} {half}");
        let entry =
            |number: usize| json!({"kid": format!("k{number}"), "pem": workshop.text(&script)});
        let all: Vec<Value> = (0..=most).map(entry).collect();
        let second = |all: &[Value]| {
            pick(json!({"all": all}).to_string(), Es256, Some("k1")).map(|it| it.key)
        };
        assert_eq!(second(&all[..most]).unwrap().kid.as_deref(), Some("k1"));
        assert_refused(second(&all), InvalidKey, "over 8 private keys, or over 32 keys");
    }
}

#[test]
fn pkcs12_opens_with_old_ciphers_and_new_ones_within_its_limits() {
    let workshop = Workshop::new(P256);
    let expected = handle(read(workshop.run("cat key"), Es256));
    workshop.run("openssl req -x509 -key key -subj /CN=a -out cert");
    let export = |options: &str| {
        workshop.run(&format!("openssl pkcs12 -export -inkey key -in cert {options}"))
    };
    for options in [
        "",
        "-legacy",
        "-legacy -descert",
        "-nomac",
        "-macalg sha512",
        "-keypbe NONE -certpbe NONE",
        "| base64",
    ] {
        assert_eq!(
            handle(read(export(&format!("-passout env:PW {options}")), Es256)),
            expected,
            "{options}"
        );
        let examined = pick(export(&format!("-passout pass: {options}")), Es256, None).unwrap();
        assert_eq!(examined.certificates, [workshop.run("openssl x509 -in cert -outform DER")]);
    }
    let locked = export("-passout pass:other");
    assert_refused(read(&locked, Es256), WrongPassword, "does not open");
    assert_eq!(pick(&locked, Es256, None).unwrap_err().reason, PasswordRequired);
    assert_refused(read(&locked[..200], Es256), InvalidKey, "PKCS#12 file is damaged");
    assert_refused(read(export("-passout env:PW -iter 1000001"), Es256), InvalidKey, "iterations");
}

#[test]
fn a_key_of_cosign_opens_with_its_password_within_its_limit() {
    let file = include_str!("../fixtures/cosign.key");
    let public = read(include_str!("../fixtures/cosign.pub"), Es256).unwrap().public_key;
    assert_eq!(read(file.replace('\n', "\r\n"), Es256).unwrap().public_key, public);
    let lines: Vec<&str> = file.lines().collect();
    let body =
        String::from_utf8(STANDARD.decode(lines[1..lines.len() - 1].concat()).unwrap()).unwrap();
    let with_cost = |cost| {
        [lines[0], &STANDARD.encode(body.replace("65536", cost)), lines[lines.len() - 1]].join("\n")
    };
    assert_refused(read(with_cost("131072"), Es256), InvalidKey, "over the limit");
    assert_refused(read(with_cost("2"), Es256), WrongPassword, "does not open");
}

#[test]
fn a_doubtful_secret_is_taken_as_it_is_with_a_warning_whose_command_works() {
    let workshop = Workshop::new(P256);
    let secret = "an ordinary application's secret!";
    workshop.write("secret", secret.as_bytes());
    for (script, words) in [
        ("iconv -t UTF-16 secret", "PowerShell"),
        ("iconv -t UTF-16LE secret", "UTF-16"),
        ("iconv -t UTF-16BE secret", "UTF-16"),
        (r"printf '\357\273\277'; cat secret", "byte-order mark"),
        ("cat secret; echo", "newline"),
        (r"cat secret; printf '\r\n'", "newline"),
        ("od -An -tx1 secret | tr -d ' \n'", "hex"),
        ("printf 'base64:'; base64 -w0 secret", "base64:"),
        ("jq -jRc '{NAME: .}' secret", "JSON"),
        ("printf JWT_SECRET=; cat secret", "NAME=VALUE"),
        (r#"printf '"'; cat secret; printf '"'"#, "quotes"),
        ("cat secret; printf ' '", "white space"),
    ] {
        let file = workshop.run(&format!("({script}) | tee FILE"));
        let Examined { key, doubt, .. } = pick(&file, Hs256, None).unwrap();
        let doubt = doubt.expect(script).message;
        assert!(doubt.contains(words) && !doubt.contains("ordinary"), "{doubt}");
        assert_eq!(handle(Ok(key)), file);
        if let Some(command) = doubt.split('`').nth(1) {
            assert_eq!(workshop.text(command), secret, "{command}");
        }
    }
    let spelled = pick(STANDARD.encode([250; 32]), Hs256, None).unwrap().doubt.unwrap();
    assert!(spelled.message.contains("looks like base64"));
    for plain in [secret.into(), (200..232).collect::<Vec<u8>>()] {
        assert_eq!(pick(plain, Hs256, None).unwrap().doubt, None);
    }
}

#[test]
fn what_anyone_can_download_is_no_secret() {
    let workshop = Workshop::new(P256);
    let certificate = workshop.text("openssl req -x509 -key key -subj /CN=a -outform DER | base64");
    for document in [
        json!({"realm": "r", "public_key": STANDARD.encode(workshop.spki())}).to_string(),
        json!({"issuer": "https://id.example.com", "jwks_uri": "https://id.example.com/keys"})
            .to_string(),
        format!(
            "<EntityDescriptor><X509Certificate>{certificate}</X509Certificate></EntityDescriptor>"
        ),
        "<!DOCTYPE html><title>404 Not Found</title>".into(),
    ] {
        for file in &as_saved(&document)[..4] {
            assert_refused(read(file, Hs256), KeyMismatch, "");
        }
    }
}
