//! The conformance suite on other PKCS#11 modules than SoftHSM2, and on what vendors' own do.

use std::fs;

use keywright_keys::{
    Algorithm,
    Algorithm::*,
    Backend, Reason,
    ledger::{Loss, Made},
    lifecycle::Reach,
};
use keywright_providers::{Error, Provider};
use keywright_test_backends::{modules::Module, softhsm, weak_rsa};

use super::{conformance::Caller, suite::Subject, uses::Specimen, *};

/// An agent with one module, and a caller with the operator's rights.
struct Stand {
    subject: Subject,
    caller: Caller,
    _agent: Agent,
}

impl Stand {
    fn new(lab: &Lab, module: &Module) -> Self {
        let _agent = lab.agent("one").with_module(module).started().unwrap();
        lab.offer_device("pkcs11", json!({}));
        let caller = Caller::new(lab);
        Self { subject: caller.subject(Backend::Pkcs11, 1), caller, _agent }
    }

    fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.caller.runtime.block_on(work)
    }

    /// What a token lists and cannot do must be refused for good.
    fn conforms_but_for(&mut self, refused: &[Algorithm], expected: &str) {
        let listed = self.subject.specs.iter().map(|it| it.algorithm);
        let rest = Vec::from_iter(listed.filter(|it| !refused.contains(it)));
        assert_eq!(Algorithm::list(&rest), expected);
        self.conforms_with(&rest);
        for algorithm in refused {
            assert_stalls(self.refusal(*algorithm), Reason::UnsupportedAlgorithm, "choose another");
        }
    }

    fn conforms_with(&mut self, algorithms: &[Algorithm]) {
        self.subject.specs = algorithms.iter().map(|it| (*it).into()).collect();
        self.run(self.subject.conforms());
    }

    fn refusal(&self, algorithm: Algorithm) -> Error {
        self.run(self.subject.create(&self.subject.blueprint(algorithm))).unwrap_err()
    }

    fn import(&self, algorithm: Algorithm) -> Result<(), Error> {
        let software = Subject::new(
            Backend::Software,
            keywright_providers::connect(Backend::Software).unwrap(),
        );
        let material: Made = self.run(software.create(&software.blueprint(algorithm))).unwrap();
        let key = self.subject.blueprint(algorithm);
        self.run(async {
            let made = self.subject.provider.import(&key, &material).await?;
            let open = self.subject.open(&key, &made).await?;
            Specimen { key: &key, made: &made, open: &*open }.does_its_job_and_no_other().await;
            self.subject.provider.destroy(&key, &made.handle).await
        })
    }
}

impl Lab {
    fn playing(&self, vendor: &str) -> (SoftHsm, Module) {
        let hsm = self.hsm("hsm");
        let module = Module::playing(vendor, &hsm, self.folder.path()).unwrap();
        (hsm, module)
    }
}

#[track_caller]
fn assert_stalls(error: Error, reason: Reason, words: &str) {
    let is_it =
        matches!(&error, Error::Stall(it) if it.reason == reason && it.message.contains(words));
    assert!(is_it, "{error:?}");
}

#[test]
fn nss_conforms() {
    let lab = Lab::new();
    let mut stand =
        Stand::new(&lab, &Module::nss(TOKEN_LABEL, &lab.folder.path().join("nss")).unwrap());
    stand.conforms_but_for(
        &[Es256k, A128Gcm, A256Gcm],
        "ES256, ES384, ES512, RS256, RS384, RS512, PS256, PS384, PS512, HS256, HS384, HS512, RSA-OAEP-256",
    );
    let imports = [Es256, Rs256, Hs256].map(|it| stand.import(it).is_ok());
    assert_eq!(imports, [false, true, true]);
}

#[test]
fn tpm2_pkcs11_conforms() {
    let (lab, tpm) = (Lab::new(), Swtpm::start().unwrap());
    let module = Module::tpm2(TOKEN_LABEL, &tpm).unwrap();
    let mut stand = Stand::new(&lab, &module);
    stand.conforms_but_for(&[], "ES256, ES384, RSA-OAEP-256");
    assert_stalls(stand.import(Es256).unwrap_err(), Reason::BackendRefused, "import.backendKey");
}

#[test]
fn cloudhsm_gets_its_own_attributes_ivs_and_key_wrap() {
    let lab = Lab::new();
    let (hsm, module) = lab.playing("cloudhsm");
    let mut stand = Stand::new(&lab, &module);
    stand.conforms_with(&[Es256, Rs256, A256Gcm]);
    for algorithm in [Es256, A256Gcm] {
        stand.import(algorithm).unwrap();
    }
    assert_eq!(keys_in(&hsm), 0);
}

#[test]
fn a_token_with_no_fresh_iv_of_12_bytes_gets_no_aes_key_and_is_not_asked_again() {
    for vendor in ["luna", "careless"] {
        let lab = Lab::new();
        let (hsm, module) = lab.playing(vendor);
        let stand = Stand::new(&lab, &module);
        assert_stalls(stand.refusal(A256Gcm), Reason::UnsupportedAlgorithm, "use RSA-OAEP-256");
        stand.import(RsaOaep256).unwrap();
        assert_eq!(keys_in(&hsm), 0);

        let team = lab.namespace("team");
        let keys = |algorithm: &str| {
            key_object(
                "data",
                &format!("keys: [{{algorithm: {algorithm}}}], providerRef: {{name: pkcs11}}"),
            )
        };
        team.apply(&keys("A256GCM"));
        team.await_condition(KEY_OBJECTS, "data", "Stalled", "UnsupportedAlgorithm");
        // Each try makes and removes a file there.
        let token = fs::read_dir(lab.folder.path().join("hsm/tokens"))
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        let touched = || token.metadata().unwrap().modified().unwrap();
        eventually!({
            let before = touched();
            pause(if vendor == "luna" { 16.0 } else { 0.0 });
            touched() == before
        });
        team.apply(&keys("RSA-OAEP-256"));
        team.await_ready(KEY_OBJECTS, "data");
    }
}

#[test]
fn a_signature_that_opensc_misreads_is_asked_for_again() {
    let lab = Lab::new();
    let (_hsm, module) = lab.playing("opensc");
    Stand::new(&lab, &module).conforms_with(&[Es512]);
}

#[test]
fn two_agents_on_one_yubihsm_agree_and_leave_nothing() {
    let lab = Lab::new();
    let (hsm, module) = lab.playing("yubihsm");
    let mut stand = Stand::new(&lab, &module);
    stand.conforms_with(&[Es256, Hs256, Hs512]);
    assert_stalls(stand.import(Es256).unwrap_err(), Reason::BackendRefused, "import.backendKey");
    let narrow = lab.folder.path().join("no-opaque");
    fs::write(&narrow, "").unwrap();
    assert_stalls(stand.refusal(Es256), Reason::BackendRefused, "put-opaque");
    fs::remove_file(narrow).unwrap();
    assert_eq!(keys_in(&hsm), 0);

    // The second has read the IDs before the first makes these keys, and is then alone with them.
    let _second = lab.agent("two").with_module(&module).started().unwrap();
    lab.kubectl(&["label", "node", "one", "maker=yes"]);
    let select = |selector: Value, agents: usize| {
        let change = json!({"spec": {"nodeSelector": selector}});
        lab.cluster
            .api
            .patch("/apis/keywright.dev/v1/keyproviders/pkcs11", &change)
            .unwrap()
            .ok()
            .unwrap();
        stand.caller.subject(Backend::Pkcs11, agents);
    };
    let by = |operator: &str| json!({"matchExpressions": [{"key": "maker", "operator": operator}]});
    let (subject, provider) = (&stand.subject, &*stand.subject.provider);
    let only = |operator: &str, node: &str| {
        select(by(operator), 1);
        eventually_eq!(provider.devices()[0].node, node);
    };
    select(Value::Null, 2);
    for step in ["inspect", "sign", "destroy", "abandon", "create"] {
        only("Exists", "one");
        let key = subject.blueprint(Es256);
        let made = stand.run(subject.create(&key)).unwrap();
        only("DoesNotExist", "two");
        match step {
            "inspect" => assert_eq!(stand.run(provider.inspect(&key, &made.handle)), Ok(None)),
            "sign" => assert!(stand.run(subject.works(&key, &made))),
            "abandon" => stand.run(provider.abandon(&key)).unwrap(),
            "create" => assert_eq!(stand.run(subject.create(&key)).unwrap(), made),
            _ => {}
        }
        stand.run(provider.destroy(&key, &made.handle)).unwrap();
        assert_eq!(keys_in(&hsm), 0, "{step}");
        select(Value::Null, 2);
        assert_eq!(stand.run(provider.inspect(&key, &made.handle)), Ok(Some(Loss::Deleted)));
    }
}

#[test]
fn an_outage_is_seen_while_idle_and_is_never_a_refused_pin() {
    // The second counts tries, but has taken this PIN before.
    for vendor in ["yubihsm", "cloudhsm"] {
        let lab = Lab::new();
        let (_hsm, module) = lab.playing(vendor);
        let (stand, outage) = (Stand::new(&lab, &module), lab.folder.path().join("outage"));
        let (subject, provider): (_, &dyn Provider) = (&stand.subject, &*stand.subject.provider);
        let key = subject.blueprint(Es256);
        let made = stand.run(subject.create(&key)).unwrap();
        fs::write(&outage, "").unwrap();
        eventually_eq!(provider.reach(&made.handle), Some(Reach::Away));
        assert!(!stand.run(subject.works(&key, &made)));
        fs::remove_file(&outage).unwrap();
        eventually!(stand.run(subject.works(&key, &made)));
        let record =
            secret_bytes(&lab.system().get("secrets", "keywright-pin-attempts"), "record.json");
        assert!(!String::from_utf8(record).unwrap().contains(r#""refused":true"#));
    }
}

#[test]
fn a_weak_rsa_key_is_refused_from_a_file_a_secret_and_a_token() {
    let lab = Lab::new();
    let (hsm, team) = (lab.hsm("hsm"), lab.namespace("team"));
    for (flaw, words) in [("roca", "ROCA"), ("close", "close together"), ("small", "small factor")]
    {
        let (pem, file) = (weak_rsa(flaw).unwrap(), lab.folder.path().join(flaw));
        let public = keywright_e2e::output(
            std::process::Command::new("openssl").args(["pkey", "-pubout"]),
            &pem,
        )
        .unwrap();
        // No library takes a private key whose primes are so unequal.
        let offered = if flaw == "small" { &public } else { &pem };
        assert_has(
            team.keywright(&["import", "-", "--name", flaw], offered).unwrap_err().to_string(),
            words,
        );
        fs::write(&file, offered).unwrap();
        team.kubectl(
            &["create", "secret", "generic", flaw, &format!("--from-file=key={}", file.display())],
            "",
        )
        .unwrap();
        team.kubectl(&["label", "secret", flaw, "keywright.dev/import=true"], "").unwrap();
        team.apply(&key_object(
            flaw,
            &format!(
                "keys: [{{algorithm: RS256, import: {{secretRef: {{name: {flaw}, key: key}}}}}}]"
            ),
        ));
        assert_has(team.await_condition(KEY_OBJECTS, flaw, "Stalled", "WeakKey"), words);
    }

    let file = lab.folder.path().join("roca").display().to_string();
    hsm.tool(
        TOKEN_LABEL,
        &["--write-object", &file, "--type", "privkey", "--label", "old", "--usage-sign"],
    )
    .unwrap();
    let _agent = lab.agent("one").with_hsm(&hsm).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({"adoptable": [{"namespace": "team", "keys": ["old"]}]}));
    team.apply(&key_object(
        "adopted",
        "keys: [{algorithm: RS256, import: {backendKey: old}}], providerRef: {name: pkcs11}",
    ));
    assert_has(team.await_condition(KEY_OBJECTS, "adopted", "Stalled", "WeakKey"), "ROCA");
}

#[test]
fn a_changed_pin_shows_before_a_login_and_a_signer_makes_the_record_of_attempts_again() {
    let mut lab = Lab::with_signer(&[]);
    let mut agent = lab.agent("one").with_hsm(&lab.hsm("hsm")).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({}));
    lab.namespace("team").pair("api", &format!("{ES256}, providerRef: {{name: pkcs11}}"));
    let workload = lab.namespace("team").workload();
    for (pin, is_warned) in [("000000", true), (softhsm::PIN, false)] {
        lab.system().patch("secrets", "pkcs11-credentials", json!({"stringData": {"pin": pin}}));
        eventually_eq!(
            provider_condition(&lab, "pkcs11", "PinUntried")["status"] == "True",
            is_warned
        );
        workload.sign("api");
    }

    lab.kill_operator();
    lab.kubectl(&["delete", "secret", "keywright-pin-attempts", "-n", "keywright-system"]);
    agent.restart().unwrap();
    workload.sign("api");
    let token = lab.cluster.token("keywright-system", "keywright-signer", &[]).unwrap();
    let annotations = json!({"kubernetes.io/service-account.name": "keywright-operator"});
    for secret in [
        json!({"metadata": {"name": "ledger-api"}}),
        json!({"metadata": {"name": "keywright-pin-attempts", "annotations": annotations}, "type": "kubernetes.io/service-account-token"}),
    ] {
        let path = lab.system().path("secrets", "") + "?dryRun=All";
        eventually!(
            lab.cluster
                .api
                .with_token(&token)
                .post(&path, &secret)
                .unwrap()
                .text
                .contains("a signer may make only")
        );
    }
}

#[test]
fn an_agent_lets_a_signer_use_a_key_and_nothing_else() {
    let mut lab = Lab::on_own_cluster(&[]);
    lab.start_operator();
    let hsm = lab.hsm("hsm");
    hsm.tool(TOKEN_LABEL, &["--keypairgen", "--key-type", "EC:prime256v1", "--label", "old"])
        .unwrap();
    let _agent = lab.agent("one").with_hsm(&hsm).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({}));
    let operator = Caller::new(&lab);
    let subject = operator.subject(Backend::Pkcs11, 1);
    let key = subject.blueprint(Es256);
    let made = operator.runtime.block_on(subject.create(&key)).unwrap();

    // Its records are no obstacle, so that only the agent's own check is left.
    let grant = ["create", "role", "records", "--verb=*", "--resource=secrets"];
    let bind = [
        "create",
        "rolebinding",
        "records",
        "--role=records",
        "--serviceaccount=keywright-system:keywright-signer",
    ];
    [grant, bind].iter().for_each(|command| drop(lab.system().kubectl(command, "").unwrap()));
    lab.kubectl(&["delete", "validatingadmissionpolicybinding", "keywright-signer-secrets"]);
    let as_signer = "--as=system:serviceaccount:keywright-system:keywright-signer";
    let trial = ["create", "secret", "generic", "trial", "--dry-run=server", as_signer];
    eventually!(lab.system().kubectl(&trial, "").is_ok());
    let signer = Caller::of(&lab, "keywright-signer");
    let subject = signer.subject(Backend::Pkcs11, 1);
    let provider = &subject.provider;
    signer.runtime.block_on(async {
        for refused in [
            subject.create(&subject.blueprint(Es256)).await.err(),
            provider.adopt(key.spec, "old").await.err(),
            provider.abandon(&key).await.err(),
            provider.destroy(&key, &made.handle).await.err(),
        ] {
            assert_has(refused.unwrap().to_string(), "only the operator may");
        }
        assert!(subject.works(&key, &made).await);
    });
    assert_eq!(keys_in(&hsm), 2);

    let published =
        || lab.system().file("keywright-cluster-keys", "jwks.json").parse::<Value>().unwrap();
    eventually!(lab.system().kubectl(&["get", "configmap", "keywright-cluster-keys"], "").is_ok());
    assert_eq!(published(), lab.cluster.api.get("/openid/v1/jwks").unwrap().json());
}

#[test]
fn a_kek_has_a_due_date_and_one_on_a_single_device_is_warned_of() {
    let lab = Lab::new();
    let _agent = lab.agent("one").with_hsm(&lab.hsm("hsm")).unwrap().started().unwrap();
    lab.offer_device("pkcs11", json!({}));
    let system = lab.system();
    let spec = "keys: [{algorithm: A256GCM}], providerRef: {name: pkcs11}, rotation: {every: 10d}";
    system.apply(&key_object("kek", spec));
    system.await_ready(KEY_OBJECTS, "kek");
    let seal = |more: &str| {
        let kek = "{name: hsm, keyObject: {namespace: keywright-system, name: kek}}";
        let spec = format!("backend: software, keks: [{kek}{more}]");
        system.apply(&manifest("KeyProvider", "software", &spec));
    };
    let is_warned = || provider_condition(&lab, "software", "KekOnOneDevice")["status"] == "True";
    seal("");
    eventually!(is_warned());

    let due = time(&system.version("kek", 1)["validFrom"]).as_second() + 10 * 86_400;
    let path = "/apis/keywright.dev/v1/keyproviders/software";
    let shown = || lab.cluster.api.get(path).unwrap().json()["status"]["keks"][0]["dueAt"].take();
    eventually!(shown().is_string());
    assert_eq!(time(&shown()).as_second(), due);
    let series = r#"keywright_kek_due_timestamp_seconds{provider="software",kek="hsm"}"#;
    eventually_eq!(lab.operator.as_ref().unwrap().metric(series).ok(), Some(due as f64));

    let passphrase = "--from-literal=passphrase=correct horse battery staple";
    system.kubectl(&["create", "secret", "generic", "safe", passphrase], "").unwrap();
    seal(", {name: safe, passphrase: {secretRef: {name: safe, key: passphrase}}}");
    eventually!(!is_warned());
}
