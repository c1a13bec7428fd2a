//! A cluster with an operator, and short ways to ask things of it.

use std::{
    collections::BTreeSet,
    fmt::Debug,
    panic::{self, AssertUnwindSafe},
    path::Path,
    process::Command,
    thread,
    time::Duration,
};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use keywright_e2e::{Operator, Ports, Signer, output, patiently};
use serde_json::{Value, json};
use tempfile::TempDir;

use self::pool::Loan;
pub use self::{
    flux::{Flux, gitops_tools},
    space::Space,
    traffic::Traffic,
};
pub use crate::workload::{Workload, base64url, kid, part};

/// Waits until two values are there and equal.
macro_rules! eventually_eq {
    ($left:expr, $right:expr) => {
        keywright_e2e::patiently(|| {
            $crate::lab::retry_if_absent(|| {
                let (left, right) = (&$left, &$right);
                anyhow::ensure!(left == right, "{} is {left:?}, not {right:?}", stringify!($left));
                Ok(())
            })
        })
        .unwrap()
    };
}

/// Waits until a condition holds.
macro_rules! eventually {
    ($condition:expr) => {
        eventually_eq!($condition, true)
    };
}

mod flux;
mod pool;
mod space;
mod traffic;

pub struct Lab {
    pub signer: Option<Signer>,
    pub operator: Option<Operator>,
    pub cluster: Loan,
    pub ports: Ports,
    pub folder: TempDir,
}

impl Lab {
    pub fn new() -> Self {
        let mut lab = Self::without_operator();
        lab.start_operator();
        lab
    }

    /// With a signer that has these flags. Unless they say otherwise, a busy machine does not make it stale.
    pub fn with_signer(flags: &[&str]) -> Self {
        let mut lab = Self::new();
        let is_stated = flags.iter().any(|flag| flag.starts_with("--signer-staleness"));
        let flags = [flags, if is_stated { &[] } else { &["--signer-staleness=5m"] }].concat();
        lab.signer = Some(lab.cluster.start_signer("signer", lab.ports.signer, &flags).unwrap());
        lab
    }

    pub fn signer(&self) -> &Signer {
        self.signer.as_ref().unwrap()
    }

    pub fn without_operator() -> Self {
        Self::on(Loan::take)
    }

    /// With no operator, for a test that leaves more than objects behind in its control plane.
    pub fn on_own_cluster(api_server_flags: &[&str]) -> Self {
        Self::on(|folder| Loan::own(folder, api_server_flags))
    }

    fn on(cluster: impl FnOnce(&Path) -> Loan) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let cluster = cluster(folder.path());
        Self { signer: None, operator: None, ports: cluster.ports(), cluster, folder }
    }

    pub fn start_operator(&mut self) {
        self.operator = Some(self.cluster.start_operator("operator", self.ports, &[]).unwrap());
        self.cluster.wait_for_operator().unwrap();
    }

    /// Kills the operator and the signer, and waits for their successors.
    pub fn restart(&mut self) {
        (self.operator, self.signer) = (None, None);
        self.start_operator();
        let flags = ["--signer-staleness=5m"];
        self.signer = Some(self.cluster.start_signer("signer", self.ports.signer, &flags).unwrap());
    }

    /// kill -9.
    pub fn kill_operator(&mut self) {
        self.operator = None;
    }

    /// The namespace with this name, made if it is new.
    pub fn namespace(&self, name: &str) -> Space<'_> {
        let reply = self
            .cluster
            .api
            .post("/api/v1/namespaces", &json!({"metadata": {"name": name}}))
            .unwrap();
        assert!([201, 409].contains(&reply.status), "{reply:?}");
        Space { lab: self, name: name.into() }
    }

    pub fn system(&self) -> Space<'_> {
        self.namespace("keywright-system")
    }

    pub fn kubectl(&self, arguments: &[&str]) -> String {
        output(self.cluster.kubectl().args(arguments), "").unwrap()
    }

    /// Runs a script in the lab's folder.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        output(Command::new("sh").args(["-ec", script]).current_dir(&self.folder), "").unwrap()
    }

    /// Waits until Keywright has written nothing for two seconds, and counts its writes so far.
    pub fn settle(&self) -> usize {
        patiently(|| {
            let before = self.cluster.writes()?.len();
            pause(2.0);
            let writes = self.cluster.writes()?;
            ensure!(writes.len() == before, "it goes on writing: {}", writes[before]);
            Ok(before)
        })
        .unwrap()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if thread::panicking() {
            for name in ["operator", "signer"] {
                let log = std::fs::read_to_string(self.folder.path().join(format!("{name}.log")))
                    .unwrap_or_default();
                let lines: Vec<&str> = log.lines().collect();
                println!(
                    "--- the end of the {name}'s log\n{}",
                    lines[lines.len().saturating_sub(40)..].join("\n")
                );
            }
        }
    }
}

pub const KEY_OBJECTS: &str = "keyobjects";
pub const PROFILES: &str = "signingprofiles";
pub const ES256: &str = "keys: [{algorithm: ES256}]";

pub fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: keywright.dev/v1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"
    )
}

pub fn key_object(name: &str, spec: &str) -> String {
    manifest("KeyObject", name, spec)
}

pub fn profile(name: &str, spec: &str) -> String {
    manifest("SigningProfile", name, spec)
}

/// The kids of a JWKS. A missing set is not an empty one: it would pass every "is gone" check.
pub fn kids(set: &str) -> BTreeSet<String> {
    kids_under("keys", set)
}

fn kids_under(list: &str, file: &str) -> BTreeSet<String> {
    let json: Value = serde_json::from_str(file).unwrap_or_default();
    let items = json[list].as_array().unwrap_or_else(|| panic!("{ABSENT} no list of {list}"));
    items.iter().map(|item| text(&item["kid"])).collect()
}

/// Turns the panic of a helper that found nothing to read into an error, so that a wait goes on.
pub fn retry_if_absent(check: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    panic::catch_unwind(AssertUnwindSafe(check)).unwrap_or_else(|panic| {
        match panic.downcast_ref::<String>().filter(|message| message.starts_with(ABSENT)) {
            Some(message) => Err(anyhow::anyhow!("{message}")),
            None => panic::resume_unwind(panic),
        }
    })
}

const ABSENT: &str = "the file is missing, or has";

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

pub fn time(value: &Value) -> Timestamp {
    text(value).parse().with_context(|| value.to_string()).unwrap()
}

pub fn secret_bytes(secret: &Value, key: &str) -> Vec<u8> {
    STANDARD.decode(text(&secret["data"][key])).unwrap()
}

/// Lets time pass, in which something must not happen.
pub fn pause(seconds: f64) {
    thread::sleep(Duration::from_secs_f64(seconds));
}

#[track_caller]
pub fn assert_has(whole: impl AsRef<str> + Debug, part: &str) {
    assert!(whole.as_ref().contains(part), "{whole:?} lacks {part:?}");
}
