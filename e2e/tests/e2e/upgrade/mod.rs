//! The last release beside this build. `make test-upgrade` builds the release and runs these.

mod chart;
mod large_records;
mod phases;
mod traffic;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use keywright_e2e::{Process, Signer, binary, free_port, output};
use serde_json::{Value, json};

use self::{
    Build::{New, Old},
    traffic::Callers,
};
use crate::lab::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Build {
    /// The release.
    Old,
    /// This checkout.
    New,
}

impl Build {
    fn program(self) -> PathBuf {
        match self {
            Old => release().join("keywright"),
            New => binary().unwrap(),
        }
    }
}

/// The folder with the release's program and chart.
fn release() -> PathBuf {
    env::var_os("KEYWRIGHT_RELEASE").expect("run these tests with: make test-upgrade").into()
}

/// A lab whose operator and signer are replaced as a rolling update does it.
struct Installation {
    lab: Lab,
    /// Who calls the signers from the namespace `team`.
    callers: Callers,
}

impl Installation {
    /// The CRDs are this build's, since Kubernetes before 1.35 refuses the release's.
    fn start(build: Build) -> Self {
        let mut lab = Lab::on_own_cluster(&[]);
        lab.cluster.program = Some(build.program());
        lab.start_operator();
        lab.signer = Some(start_signer(&lab, lab.ports.signer));
        let callers = Callers::new(lab.namespace("team").workload());
        Self { lab, callers }
    }

    fn team(&self) -> Space<'_> {
        self.lab.namespace("team")
    }

    fn replace_operator(&mut self, build: Build) {
        let terms =
            |operator: &Process| operator.log().matches("the controllers are running").count();
        let mut former = self.lab.operator.take().unwrap().process;
        stop(&mut former);
        let so_far = terms(&former);
        self.lab.cluster.program = Some(build.program());
        self.lab.start_operator();
        eventually!(terms(&self.lab.operator.as_ref().unwrap().process) > so_far);
    }

    /// The two builds serve side by side for a while. The CLI looks for a signer at one port, so
    /// the new one then moves there.
    fn replace_signer(&mut self, build: Build) {
        self.lab.cluster.program = Some(build.program());
        for port in [free_port(), self.lab.ports.signer] {
            let next = start_signer(&self.lab, port);
            self.callers.switch_to(&next);
            stop(&mut self.lab.signer.replace(next).unwrap().process);
        }
    }

    /// Runs a build's CLI in the lab's folder and the namespace `team`. It must succeed.
    #[track_caller]
    fn cli(&self, build: Build, line: &str) -> String {
        let mut command = self.lab.cluster.keywright_at(&build.program());
        command.args(["-n", "team"]).args(line.split_whitespace()).current_dir(&self.lab.folder);
        let ended = command.stdin(Stdio::null()).output().unwrap();
        let said = String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap();
        assert!(ended.status.success(), "{build:?} CLI, {line}: {said}");
        said
    }

    /// Looks through every log, event and status.
    #[track_caller]
    fn assert_nothing_is_reported_as_damaged(&self) {
        let logs = ["operator", "signer", "agent-node"].map(|name| {
            let path = self.lab.folder.path().join(format!("{name}.log"));
            if name == "agent-node" && !path.exists() { String::new() } else { read(&path) }
        });
        let kinds = "events,keyproviders,keyobjects,signingprofiles";
        let objects = self.lab.kubectl(&["get", kinds, "--all-namespaces", "-o=json"]);
        let alarms =
            ["damaged", "cannot be read", "Unreadable", "Missing", "later release", "panic"];
        for line in logs.iter().chain([&objects]).flat_map(|text| text.lines()) {
            assert!(!alarms.iter().any(|alarm| line.contains(alarm)), "{line}");
        }
    }
}

fn start_signer(lab: &Lab, port: u16) -> Signer {
    // A busy machine must not make it stale.
    lab.cluster.start_signer("signer", port, &["--signer-staleness=5m"]).unwrap()
}

fn stop(process: &mut Process) {
    process.signal("TERM").unwrap();
    assert!(process.wait().unwrap().success(), "{}", process.log());
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}
