//! Who may call an agent, and whom its callers believe.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::{Command, Stdio},
    time::Duration,
};

use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair,
};

use super::*;

#[test]
fn only_the_operator_and_the_signer_call_an_agent_and_only_a_selected_one_gets_a_pin() {
    let lab = Lab::new();
    let (system, nodes) = (lab.system(), ["one", "two", "three"]);
    for (fields, words) in [
        ("backend: pkcs11", "the block pkcs11 goes with backend: pkcs11"),
        ("backend: yubikey", "the block yubikey goes with"),
        ("backend: smartcardhsm", "the block smartcardhsm goes with"),
        ("backend: software, tpm2: {}", "the block tpm2 goes with"),
        ("backend: software, nodeSelector: {}", "nodeSelector and lostDevices are for"),
        ("backend: tpm2, limits: {}", "remove limits"),
        (
            "backend: tpm2, nodeSelector: {matchExpressions: [{key: a, operator: In}]}",
            "spec.nodeSelector",
        ),
    ] {
        assert_has(system.refusal(&manifest("KeyProvider", "bad", fields)), words);
    }
    let selector = json!({"nodeSelector": {"matchLabels": {"hsm": "yes"}}});
    let waits_with = |words: &str| {
        eventually!(
            text(&provider_condition(&lab, "pkcs11", "Reconciling")["message"]).contains(words)
        );
    };
    lab.offer_device("pkcs11", selector);
    waits_with("set agent.enabled");

    let agents = nodes.map(|node| lab.agent(node).with_hsm(&lab.hsm(node)).unwrap());
    // The third shows a token that is genuine, and another pod's.
    fs::copy(&agents[0].token_file, &agents[2].token_file).unwrap();
    let agents = agents.map(|agent| agent.started().unwrap());
    waits_with("selects no node");
    lab.kubectl(&["label", "node", "three", "hsm=yes"]);
    waits_with("the agent on three cannot be used: its token is not its pod's");
    lab.kubectl(&["label", "node", "one", "hsm=yes"]);
    eventually_eq!(lab.ready_nodes("pkcs11"), ["one"]);
    lab.namespace("team").pair("api", &format!("{ES256}, providerRef: {{name: pkcs11}}"));
    let pins = |agent: &Agent| agent.process.as_ref().unwrap().log().matches("sent a PIN").count();
    eventually_eq!((agents.each_ref().map(pins), lab.devices("pkcs11").len()), ([1, 0, 0], 1));

    let token = fs::read_to_string(&agents[0].token_file).unwrap();
    assert_eq!(lab.cluster.api.with_token(&token).get("/api").unwrap().status, 401);
    let token = lab.cluster.token("keywright-system", "keywright-agent", &[]).unwrap();
    for resource in ["secrets", "configmaps", "pods"] {
        let reply = lab.cluster.api.with_token(&token).get(&system.path(resource, "")).unwrap();
        assert_eq!(reply.status, 403, "{resource}");
    }

    let ours = String::from_utf8(secret_bytes(&system.get("secrets", "keywright-ca"), "ca.key"));
    let ours = ours.unwrap();
    let answer = |caller| reply_to(INTRODUCE, &lab, &agents[0], caller);
    let ourselves = Some((&ours, ExtendedKeyUsagePurpose::ClientAuth));
    let reply = reply_to("\0\0\0\x07\"Later\"", &lab, &agents[0], ourselves);
    assert_has(reply, r#"{"Err":{"NotTried":"a message cannot be read, so a later"#);
    assert_has(answer(Some((&ours, ExtendedKeyUsagePurpose::ClientAuth))), r#"{"Ok":{"Token":"ey"#);
    let foreign = KeyPair::generate().unwrap().serialize_pem();
    for stranger in [
        None,
        Some((&foreign, ExtendedKeyUsagePurpose::ClientAuth)),
        // Such as the webhook's.
        Some((&ours, ExtendedKeyUsagePurpose::ServerAuth)),
    ] {
        assert_has(answer(stranger), "alert");
    }
    let mut plain = TcpStream::connect(&agents[0].address).unwrap();
    plain.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    plain.write_all(INTRODUCE.as_bytes()).unwrap();
    let mut reply = Vec::new();
    let _ = plain.read_to_end(&mut reply);
    assert!(!reply.contains(&b'{'), "{reply:?}");
    eventually_eq!(agents[0].process.as_ref().unwrap().log().matches("was refused").count(), 4);

    // A stranger hears TLS's alert, unless so many wait that it is not let in at all.
    let connect = || TcpStream::connect(&agents[0].address).unwrap();
    let is_let_in = || {
        let mut stranger = connect();
        stranger.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stranger
            .write_all(INTRODUCE.as_bytes())
            .and_then(|()| stranger.read_exact(&mut [0]))
            .is_ok()
    };
    eventually!({
        let mut crowd: Vec<TcpStream> = (0..255).map(|_| connect()).collect();
        let had_room = is_let_in();
        crowd.push(connect());
        had_room && !is_let_in()
    });
}

/// What OpenSSL's client hears when it sends the agent a frame, with a certificate for this
/// purpose from an authority that has this key and the name of ours.
fn reply_to(
    frame: &str,
    lab: &Lab,
    agent: &Agent,
    caller: Option<(&String, ExtendedKeyUsagePurpose)>,
) -> String {
    let mut arguments = format!("s_client -quiet -connect {}", agent.address);
    if let Some((authority, purpose)) = caller {
        let (mut issuer, mut leaf) = (CertificateParams::default(), CertificateParams::default());
        issuer.distinguished_name = DistinguishedName::new();
        issuer.distinguished_name.push(DnType::CommonName, "Keywright CA");
        leaf.extended_key_usages = vec![purpose];
        let issuer = Issuer::new(issuer, KeyPair::from_pem(authority).unwrap());
        let (key, file) = (KeyPair::generate().unwrap(), lab.folder.path().join("caller.pem"));
        fs::write(&file, leaf.signed_by(&key, &issuer).unwrap().pem() + &key.serialize_pem())
            .unwrap();
        arguments += &format!(" -cert {}", file.display());
    }
    let mut client = Command::new("openssl");
    let client = client.args(arguments.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut client = client.stderr(Stdio::piped()).spawn().unwrap();
    let mut input = client.stdin.take().unwrap();
    input.write_all(frame.as_bytes()).unwrap();
    let mut heard = Vec::new();
    client.stdout.take().unwrap().take(64).read_to_end(&mut heard).unwrap();
    let _ = client.kill();
    heard.extend(client.wait_with_output().unwrap().stderr);
    String::from_utf8_lossy(&heard).into()
}

const INTRODUCE: &str = "\0\0\0\x0b\"Introduce\"";
