//! `--wait` ends on what it has read back.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use keywright_e2e::{Http, Process, free_port};
use serde_json::{Value, json};

use crate::{cli::expect, lab::*};

const BRIEFLY: [&str; 2] = ["--wait", "--timeout=4s"];

#[test]
fn revoke_waits_for_the_config_maps_past_the_keys_that_status_shows() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    let keys: Vec<String> =
        (0..16).map(|key| format!("{{name: k{key}, algorithm: ES256}}")).collect();
    let spec = format!("keys: [{}]", keys.join(", "));
    team.apply(&(0..7).map(|ring| key_object(&format!("ring{ring}"), &spec)).collect::<String>());
    team.apply(&profile("api", "keyObjects: [{selector: {}}]"));
    eventually_eq!(team.kids("api-jwks").len(), 224);
    lab.settle();
    let status = team.get(PROFILES, "api")["status"]["keys"].take();
    let (shown, unshown): (Vec<_>, Vec<_>) = team
        .kids("api-jwks")
        .into_iter()
        .partition(|kid| items(&status).iter().any(|key| key["kid"] == *kid));
    assert_eq!(shown.len(), 200);

    let revoke = |flags: &[&str], kid: &str, code: i32, words: &[&str]| {
        expect(
            &team,
            &[&["revoke", "--reason=compromised"], flags, &["--", kid]].concat(),
            code,
            words,
        );
    };
    team.deny_writes("configmaps");
    for kid in [&shown[0], &unshown[23]] {
        let behind = format!("the ConfigMap team/api-jwks still has {kid}");
        revoke(
            &BRIEFLY,
            kid,
            1,
            &[&behind, "team/keywright-jwks still has", "Revocation requested"],
        );
    }
    let alone = [&BRIEFLY[..], &["--profile=api"]].concat();
    revoke(&alone, &unshown[22], 1, &["team/api-jwks still has"]);
    team.allow_writes();
    for kid in [&unshown[21], &shown[1]] {
        revoke(&["--wait"], kid, 0, &["Revoked.", "Not checked: the signer"]);
        assert!(!team.kids("api-jwks").contains(kid) && !team.kids("keywright-jwks").contains(kid));
    }
}

#[test]
fn revoke_waits_for_a_copy_in_another_namespace_and_for_an_exported_secret() {
    let lab = Lab::new();
    let (team, reader) = (lab.namespace("team"), lab.namespace("reader"));
    reader.mark("annotate", "keywright.dev/accept-from=team");
    team.apply(&key_object("api", &format!("{ES256}, export: {{secretName: api-key}}")));
    let selector = "namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: reader}}";
    team.apply(&profile("api", &format!("keyObjects: [{{name: api}}], publish: {{{selector}}}")));
    eventually_eq!(reader.list("configmaps", "keywright.dev/kind%3Djwks").len(), 1);
    lab.settle();
    reader.deny_writes("configmaps");
    team.deny_writes("secrets");
    let revoke = ["revoke", "api", "--all", "--reason=compromised"];
    let behind = ["Behind: the ConfigMap reader/", "the exported Secret still has"];
    for _ in 0..2 {
        eventually!(team.versions("api").iter().any(|version| version["state"] == "Valid"));
        expect(&team, &[&revoke[..], &BRIEFLY].concat(), 1, &behind);
    }
}

#[test]
fn revoke_and_rotate_wait_for_a_signer_that_is_behind() {
    let lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    team.apply(&key_object("mac", "keys: [{algorithm: HS256}]"));
    team.apply(&profile("mac", "keyObjects: [{name: mac}], algorithms: [HS256]"));
    team.await_ready(PROFILES, "mac");
    team.apply(&key_object("data", "keys: [{algorithm: A256GCM}]"));
    team.await_ready(KEY_OBJECTS, "data");
    // One token serves all calls, so the signer knows the caller before it is cut off.
    let token = lab.cluster.token("keywright-system", "keywright-cli", &["keywright"]).unwrap();
    let file = lab.folder.path().join("token");
    std::fs::write(&file, token).unwrap();
    let caller = format!("--token-file={}", file.display());
    let signer = Lagging::start(&lab, lab.ports.signer, &[]);
    let run = |line: &str, flags: &[&str], code: i32, words: &[&str]| {
        let arguments: Vec<&str> =
            line.split(' ').chain([&*caller]).chain(flags.iter().copied()).collect();
        expect(&team, &arguments, code, words);
    };

    for name in ["api", "data"] {
        let said = crate::cli::run(&team, &["rotate", name, "--now", "--wait", &caller]);
        assert!(said.0 == 0 && !said.1.contains("Not checked"), "{said:?}");
    }
    assert_eq!(kid(&team.keywright(&["sign", "api"], "").unwrap()), team.signing_kid("api"));
    for name in ["mac", "data"] {
        let line = ["revoke", name, "--all", "--reason=superseded", "--wait", &caller];
        let said = crate::cli::run(&team, &line);
        assert!(said.0 == 0 && !said.1.contains("Not checked"), "{said:?}");
    }
    lab.settle();

    signer.hold(true);
    let slowly = ["--wait", "--timeout=8s"];
    run("revoke mac --all --reason=compromised", &slowly, 1, &["Behind: the signer 127.0.0.1"]);
    run("rotate api --now", &slowly, 1, &["Behind: the signer", "not yet in use everywhere"]);
    run("revoke api --all --reason=compromised", &slowly, 1, &["still publishes"]);
    signer.hold(false);
    run("revoke api --all --reason=compromised", &["--wait"], 0, &["Revoked."]);
}

/// A signer whose news from the API server can be held back.
pub struct Lagging {
    is_held: Arc<AtomicBool>,
    _process: Process,
}

impl Lagging {
    pub fn start(lab: &Lab, port: u16, flags: &[&str]) -> Self {
        let own = lab.cluster.kubeconfig_of("keywright-system", "keywright-signer").unwrap();
        let mut config: Value = serde_json::from_slice(&std::fs::read(own).unwrap()).unwrap();
        let relay = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = &mut config["clusters"][0]["cluster"]["server"];
        let upstream = text(server).replace("https://", "");
        *server = json!(format!("https://{}", relay.local_addr().unwrap()));
        let kubeconfig = lab.folder.path().join("kubeconfig-lagging");
        std::fs::write(&kubeconfig, config.to_string()).unwrap();

        let is_held = Arc::new(AtomicBool::new(false));
        let flag = is_held.clone();
        thread::spawn(move || {
            for near in relay.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&upstream) else { continue };
                pass(near.try_clone().unwrap(), far.try_clone().unwrap(), Arc::default());
                pass(far, near, flag.clone());
            }
        });

        let [listen, public, health] =
            [port, free_port(), free_port()].map(|it| format!("127.0.0.1:{it}"));
        let mut command = lab.cluster.keywright().unwrap();
        command.args(["signer", "--signer-staleness=5m", "--kubeconfig"]).arg(kubeconfig);
        command.args(["--listen", &listen, "--public-listen", &public, "--health-listen", &health]);
        let mut process =
            Process::start(command.args(flags), lab.folder.path(), "lagging").unwrap();
        let health = Http::new(&format!("http://{health}"), None).unwrap();
        process.wait_until(|| health.get("/readyz")?.ok().map(drop)).unwrap();
        Self { is_held, _process: process }
    }

    pub fn hold(&self, is_held: bool) {
        self.is_held.store(is_held, Ordering::SeqCst);
    }
}

impl Drop for Lagging {
    fn drop(&mut self) {
        self.hold(false);
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, is_held: Arc<AtomicBool>) {
    thread::spawn(move || {
        let mut buffer = [0; 16 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            while is_held.load(Ordering::SeqCst) {
                pause(0.05);
            }
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(std::net::Shutdown::Both);
    });
}
