//! `keywright token`, as a sidecar runs it.

use std::{
    collections::BTreeSet, fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command,
};

use keywright_e2e::{Process, binary, output};
use serde_json::json;

use crate::{lab::*, oauth::with_endpoint};

/// A pod's mount, and no kubeconfig.
struct Pod {
    folder: PathBuf,
}

impl Pod {
    fn new(lab: &Lab, token: &str) -> Self {
        let folder = lab.folder.path().join("pod");
        fs::create_dir(&folder).unwrap();
        fs::copy(&lab.signer().ca, folder.join("ca.crt")).unwrap();
        fs::write(folder.join("url"), &lab.signer().url).unwrap();
        fs::write(folder.join("token"), token).unwrap();
        Self { folder }
    }

    fn command(&self, flag: &str) -> Command {
        let mut command = Command::new(binary().unwrap());
        command.env_clear().current_dir(&self.folder);
        command.args(["token", "api", "--to=jwt", "--mount=.", "--check-every=1s", flag]);
        command
    }

    fn start(&self) -> Process {
        let sidecar =
            Process::start(&mut self.command("--watch"), &self.folder, "sidecar").unwrap();
        eventually!(self.is_ready());
        sidecar
    }

    fn is_ready(&self) -> bool {
        output(&mut self.command("--probe"), "").is_ok()
    }

    fn token(&self) -> String {
        fs::read_to_string(self.folder.join("jwt")).unwrap()
    }
}

#[test]
fn the_file_always_has_a_whole_token_and_keeps_the_last_through_an_outage() {
    let mut lab = Lab::with_signer(&[]);
    let pod = Pod::new(&lab, &with_endpoint(&lab.namespace("team"), "maxTTL: 4s"));
    assert!(!pod.is_ready());
    let mut sidecar = pod.start();
    let (mut seen, began) = (BTreeSet::new(), std::time::Instant::now());
    while seen.len() < 3 {
        let token = pod.token();
        assert_eq!(token.split('.').map(str::len).next_back(), Some(86), "{token:?}");
        assert!(began.elapsed().as_secs() < 90, "{}", sidecar.log());
        seen.insert(token);
        pause(0.001);
    }
    assert_eq!(fs::metadata(pod.folder.join("jwt")).unwrap().permissions().mode() & 0o777, 0o640);

    lab.signer = None;
    eventually!(sidecar.log().contains("stays as it is"));
    let last = pod.token();
    eventually!(!pod.is_ready());
    assert_eq!(pod.token(), last);
    lab.restart();
    eventually!(pod.is_ready());
    sidecar.signal("TERM").unwrap();
    assert!(sidecar.wait().unwrap().success());
    assert!(!sidecar.log().contains(&last));
}

#[test]
fn a_token_is_replaced_when_its_key_is_revoked_and_not_before() {
    let lab = Lab::with_signer(&[]);
    let team = lab.namespace("team");
    let pod = Pod::new(&lab, &with_endpoint(&team, "maxTTL: 1h"));
    let app = team.workload();
    for algorithm in ["ES256", "HS256"] {
        team.patch(KEY_OBJECTS, "api", json!({"spec": {"keys": [{"algorithm": algorithm}]}}));
        team.patch(PROFILES, "api", json!({"spec": {"algorithms": [algorithm]}}));
        eventually_eq!(part(&app.sign("api"), 0)["alg"], algorithm);
        let _sidecar = pod.start();
        eventually_eq!(part(&pod.token(), 0)["alg"], algorithm);
        let first = pod.token();
        pause(2.5);
        assert_eq!(pod.token(), first);
        team.keywright(&["revoke", "api", "--reason=compromised", "--", &kid(&first)], "").unwrap();
        eventually!(pod.token() != first);
        assert_eq!(app.verdict("api", &pod.token()), "valid");
    }
    let refused = output(&mut pod.command("--scope=admin"), "").unwrap_err();
    assert_has(refused.to_string(), "invalid_scope: 'admin' is not among");
}
