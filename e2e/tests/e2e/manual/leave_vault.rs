//! The whole way out of Vault, with data and signatures that it made.

use std::os::unix::fs::symlink;

use keywright_test_backends::{Server, bao};
use serde_json::Value;

use super::*;
use crate::transit::{Transit, base64};

#[test]
fn a_team_leaves_vault_and_all_that_it_made_works_at_each_step() {
    let mut lab = Lab::with_signer(&[]);
    let server = Server::start("vault").unwrap();
    lab.cluster.apply_provider("vault", &server.access.account).unwrap();
    let (vault, address) = Transit::at_vault(&server);
    vault.put("keys/orders", json!({"type": "aes256-gcm96"}));
    vault.put("keys/releases", json!({"type": "rsa-2048"}));
    let (mut ciphertexts, mut signatures) = (Vec::new(), Vec::new());
    // Vault itself no longer decrypts with the first version.
    vault.put("keys/orders/rotate", json!({}));
    vault.put("keys/orders/config", json!({"min_decryption_version": 2}));
    for (number, style) in
        [json!({}), json!({"signature_algorithm": "pkcs1v15", "hash_algorithm": "sha2-512"})]
            .into_iter()
            .enumerate()
    {
        if number > 0 {
            vault.put("keys/orders/rotate", json!({}));
            vault.put("keys/releases/rotate", json!({}));
        }
        ciphertexts.push(text(
            &vault.put("encrypt/orders", json!({"plaintext": base64("order")}))["ciphertext"],
        ));
        let mut signed = style;
        signed["input"] = base64("release").into();
        signed["signature"] = vault.put("sign/releases", signed.clone())["signature"].take();
        signatures.push(signed);
    }
    let bound =
        vault.put("encrypt/orders", json!({"plaintext": "aGk=", "associated_data": "cm93"}));
    let file = lab.folder.path().join("ciphertexts.txt");
    fs::write(&file, ciphertexts.join("\n") + "\n").unwrap();

    let shop = lab.namespace("shop");
    let mut reader = Reader::open(&lab, "leave-vault.md");
    symlink(bao().unwrap(), lab.folder.path().join(".dev/bin/vault")).unwrap();
    reader.run(&format!(
        "VAULT_ADDR={address} VAULT_TOKEN={} VAULT_NAMESPACE={}",
        vault.token, vault.namespace
    ));
    reader.follow_through("3. Point your programs at the signer");
    let token = reader.run("echo $VAULT_TOKEN");
    let assert_all_work = |lab: &Lab| {
        let ours = Transit::at_signer(lab, &token);
        for line in fs::read_to_string(&file).unwrap().lines() {
            assert_eq!(
                ours.put("decrypt/orders", json!({"ciphertext": line}))["plaintext"],
                base64("order")
            );
        }
        for signed in &signatures {
            assert_eq!(ours.put("verify/releases", signed.clone())["valid"], true, "{signed}");
            let mut forged = signed.clone();
            forged["input"] = base64("forged").into();
            assert_eq!(ours.put("verify/releases", forged)["valid"], false);
        }
    };
    assert_all_work(&lab);
    let states = |name| {
        shop.versions(name)
            .iter()
            .map(|it| format!("{} {}", it["version"], text(&it["state"])))
            .collect::<Vec<_>>()
    };
    assert_eq!(states("orders"), ["2 Retained", "3 Valid"]);
    let ours = Transit::at_signer(&lab, &token);
    let open = |aad: &str| {
        ours.send(
            "PUT",
            "transit/decrypt/orders",
            &json!({"ciphertext": bound["ciphertext"], "associated_data": aad}),
        )
    };
    assert_eq!(
        (open("cm93").1["data"]["plaintext"].take(), open("").0),
        (Value::from("aGk="), 400)
    );

    reader.follow_through("4. Move the keys");
    assert_all_work(&lab);
    reader.follow_through("5. Rewrap");
    assert!(fs::read_to_string(&file).unwrap().lines().all(|line| line.starts_with("vault:v4:")));
    assert_all_work(&lab);
    reader.follow_through("6. Let go of Vault");
    assert_eq!(server.live_keys().unwrap(), ["orders", "releases"]);
    drop(server);

    assert_has(
        ours.refusal("decrypt/orders", json!({"ciphertext": ciphertexts[0]})),
        "400 Expired",
    );
    for name in ["orders", "releases"] {
        shop.patch(KEY_OBJECTS, name, json!({"spec": {"rotation": {"publishAhead": "0s"}}}));
        shop.rotate(name);
    }
    lab.restart();
    assert_all_work(&lab);
    ["orders", "releases"]
        .iter()
        .for_each(|name| lab.namespace("shop").await_ready(KEY_OBJECTS, name));
}
