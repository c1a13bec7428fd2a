//! Every mix of the two builds, with keys in use throughout.

use std::thread;

use keywright_e2e::{Agent, TOKEN_LABEL, device_account, repository};
use keywright_test_backends::{softhsm::SoftHsm, swtpm::Swtpm};

use super::*;

/// The builds of the operator, the signer, the agent and the CLI.
const PHASES: [[Build; 4]; 8] = [
    [Old, Old, Old, Old],
    [Old, New, Old, New],
    [Old, New, New, Old],
    [New, Old, New, New],
    [New, Old, Old, Old],
    [New, New, New, New],
    // The rollback, and the upgrade after it.
    [Old, Old, Old, Old],
    [New, New, New, Old],
];

/// Each has a profile of its name.
const SIGNING: [(&str, &str); 5] = [
    ("api", "keys: [{algorithm: ES256}]"),
    ("sealed", "keys: [{algorithm: ES256}], providerRef: {name: sealed}"),
    (
        "cookie",
        "keys: [{algorithm: HS256}], providerRef: {name: sealed}, export: {secretName: cookie}",
    ),
    ("hsm", "keys: [{algorithm: ES256}], providerRef: {name: pkcs11}"),
    ("tpm", "keys: [{algorithm: ES256}], providerRef: {name: tpm2}"),
];
const CIPHERS: [(&str, &str); 3] = [
    ("data", "keys: [{algorithm: A256GCM}], providerRef: {name: sealed}"),
    // Only the new operator warns of this retention, by a reason that the release lacks.
    ("mail", "keys: [{algorithm: RSA-OAEP-256, retainFor: 30d}]"),
    ("vault", "keys: [{algorithm: A256GCM}], providerRef: {name: pkcs11}"),
];

#[test]
#[ignore = "make test-upgrade"]
fn no_token_is_rejected_through_an_upgrade_and_a_rollback() {
    let mut site = Installation::start(Old);
    let hsm = SoftHsm::create(&site.lab.folder.path().join("hsm"), &[TOKEN_LABEL]).unwrap();
    let tpm = Swtpm::start_in(&site.lab.folder.path().join("tpm")).unwrap();
    let mut agent = site
        .lab
        .cluster
        .agent("node")
        .unwrap()
        .with_hsm(&hsm)
        .unwrap()
        .with_tpm(&tpm)
        .trusting_every_caller();
    site.replace_agent(&mut agent, Old);
    site.make_keys();
    site.make_account();

    let mut running = PHASES[0];
    for (number, phase) in PHASES.into_iter().enumerate() {
        let [operator, signer, on_node, cli] = phase;
        println!("operator {operator:?}, signer {signer:?}, agent {on_node:?}, CLI {cli:?}");
        let published = site.published();
        if operator != running[0] {
            site.replace_operator(operator);
        }
        if signer != running[1] {
            site.replace_signer(signer);
        }
        if on_node != running[2] {
            site.replace_agent(&mut agent, on_node);
        }
        if phase == [Old; 4] && number > 0 {
            // As docs/upgrade.md says for a rollback.
            site.lab.system().delete("secrets", "keywright-ca-in-use");
        }
        running = phase;
        assert_eq!(site.published(), published);
        site.callers.assert_all_still_hold(&site.team());

        site.revoke_the_signing_key(cli);
        site.rotate_every_key(cli);
        site.rotate_the_kek(number + 1);
        site.assert_each_cli_reads_the_others_files(number);
        let [kids, data_keys] = site.callers.assert_all_still_hold(&site.team());
        // Each ring has gone through one version for each phase, and `api` through two.
        let versions = number + 2;
        assert_eq!(
            [kids, data_keys],
            [SIGNING.len() * versions + number + 1, CIPHERS.len() * versions]
        );
        let warning = site.team().condition(KEY_OBJECTS, "mail", "DataWillExpire");
        assert_eq!(!warning.is_null(), operator == New, "{warning}");
        site.assert_nothing_is_reported_as_damaged();
    }
}

impl Installation {
    fn make_keys(&self) {
        let (system, team) = (self.lab.system(), self.team());
        // The release keeps the no-break space at the end, and this build takes it off.
        let passphrase = "--from-literal=passphrase=correct horse battery staple\u{a0}";
        system.kubectl(&["create", "secret", "generic", "safe", passphrase], "").unwrap();
        self.apply_sealed_provider(0);
        for backend in ["pkcs11", "tpm2"] {
            self.lab.cluster.apply_provider(backend, &device_account(backend)).unwrap();
        }
        for (name, spec) in SIGNING.iter().chain(&CIPHERS) {
            team.apply(&key_object(name, &format!("{spec}, rotation: {{publishAhead: 2s}}")));
        }
        let rules = ["ProfileHash", "Thumbprint", "ProfileHash", "KeyID", "SPKIHash"];
        for ((name, _), kid) in SIGNING.iter().zip(rules) {
            let spec =
                format!("keyObjects: [{{name: {name}}}], algorithms: [ES256, HS256], kid: {kid}");
            team.apply(&profile(name, &spec));
        }
        self.lab.kubectl(&[
            "apply",
            "-f",
            repository().join("examples/offline-kit.yaml").to_str().unwrap(),
        ]);
        let kits = self.lab.namespace("kits");
        kits.await_ready(PROFILES, "kit");
        fs::write(self.lab.folder.path().join("trust.pem"), kits.file("kit-jwks", "keys.pem"))
            .unwrap();
        self.lab.shell("age-keygen -o identity");
        self.await_standbys();
        self.callers.start(&self.lab, &SIGNING.map(|it| it.0), &CIPHERS.map(|it| it.0));
    }

    /// Its login lasts through every phase.
    fn make_account(&self) {
        let (team, signer, password) = (self.team(), self.lab.signer(), "a password for ci");
        team.keywright(&["account", "create", "ci"], password).unwrap();
        let binding =
            ["create", "rolebinding", "ci", "--clusterrole=keywright-sign", "--user=keywright:ci"];
        team.kubectl(&binding, "").unwrap();
        let login = ["login", "ci", "--signer", &signer.url, "--ca", signer.ca.to_str().unwrap()];
        eventually!(team.keywright(&login, password).is_ok());
        eventually!(team.keywright(&["sign", "api"], "").is_ok());
    }

    /// A device is away while its agent restarts, so the workloads wait.
    fn replace_agent(&self, agent: &mut Agent, build: Build) {
        let app = self.callers.one();
        let paused = self.callers.pause();
        agent.use_program(&build.program());
        agent.restart().unwrap();
        paused.await_keys(&app);
    }

    fn apply_sealed_provider(&self, number: usize) {
        let passphrase =
            format!("secretRef: {{name: safe, key: passphrase}}, iterations: {}", 100_000 + number);
        let spec =
            format!("backend: software, keks: [{{name: safe, passphrase: {{{passphrase}}}}}]");
        self.lab.system().apply(&manifest("KeyProvider", "sealed", &spec));
    }

    /// Waits until every ring has its next key, and verifiers have had time to fetch it.
    fn await_standbys(&self) {
        let team = self.team();
        for (name, _) in SIGNING.iter().chain(&CIPHERS) {
            team.await_ready(KEY_OBJECTS, name);
            eventually!(
                team.versions(name).iter().any(|it| it["state"] == "Valid" && it["active"] != true)
            );
        }
        SIGNING.iter().for_each(|(name, _)| team.await_ready(PROFILES, name));
        self.lab.settle();
    }

    /// All that verifiers read, once nothing changes any more.
    fn published(&self) -> (Vec<Value>, std::collections::BTreeSet<String>) {
        self.await_standbys();
        let team = self.team();
        let files = team.list("configmaps", "").into_iter().map(|mut map| map["data"].take());
        let exported = secret_bytes(&team.get("secrets", "cookie"), "keys.json");
        (files.collect(), kids(&String::from_utf8(exported).unwrap()))
    }

    fn revoke_the_signing_key(&self, cli: Build) {
        let leaked = self.team().signing_kid("api");
        self.callers.during_revocation("api", &leaked, || {
            self.cli(cli, &format!("revoke api --reason=compromised --wait -- {leaked}"));
        });
        self.await_standbys();
        self.callers.await_round();
    }

    fn rotate_every_key(&self, cli: Build) {
        thread::scope(|scope| {
            for (name, _) in SIGNING.iter().chain(&CIPHERS) {
                scope.spawn(move || self.cli(cli, &format!("rotate {name} --wait")));
            }
        });
        self.await_standbys();
    }

    /// Another number of iterations makes the operator derive a new KEK, and seal every key anew.
    fn rotate_the_kek(&self, number: usize) {
        self.apply_sealed_provider(number);
        for name in ["sealed", "cookie", "data"] {
            let iterations = || {
                let ledger = self.team().ledgers(name).remove(0);
                let of = |seal: &Value| {
                    seal["wraps"][0]["kek"]["source"]["passphrase"]["iterations"].clone()
                };
                items(&ledger["seals"]).iter().map(of).collect::<Vec<_>>()
            };
            eventually_eq!(iterations(), [100_000 + number]);
        }
    }

    /// Backups, kits and the account's login.
    fn assert_each_cli_reads_the_others_files(&self, number: usize) {
        let recipient = self.lab.shell("age-keygen -y identity");
        let token = self.callers.one().sign("api");
        for (writer, reader) in [(Old, New), (New, Old)] {
            let backup = format!("backup-{number}-{writer:?}");
            self.cli(writer, &format!("backup {backup} --recipient {recipient}"));
            let plan = self.cli(reader, &format!("restore {backup} --identity identity --dry-run"));
            assert!(!plan.contains("create") && !plan.contains("merge"), "{plan}");
            // Each kit follows on from the one that the other build has made.
            self.cli(writer, "kit export kit --profile api --signed-by kits/kit");
            self.cli(
                reader,
                &format!("verify --kit kit --trust trust.pem --state state api {token}"),
            );
            assert_has(self.cli(writer, "sign api"), "eyJ");
            assert_has(self.cli(writer, "status"), "mail");
            self.cli(writer, "doctor");
        }
    }
}
