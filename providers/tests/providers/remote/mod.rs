//! The four backends across a network, each against its local server behind the fault proxy.

mod adoption;
mod creation;
mod logins;
mod losses;
mod outages;
mod rights;
mod sizes;
mod vendors;

use std::{collections::BTreeMap, fmt::Debug, fs, sync::Arc, time::Duration};

use keywright_crds::{KeyProvider, KeyProviderSpec};
use keywright_keys::{
    Algorithm, Backend, Family, KeySpec, Reason,
    ledger::{Blueprint, Made},
};
use keywright_providers::{Error, Provider, Settings, algorithms_of, check_key, connect_with};
use keywright_test_backends::{Account, Server};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::suite::Subject;

/// A server starts in seconds, so the checks that can share one do.
macro_rules! backends {
    ($($backend:ident),*) => {$(
        mod $backend {
            use super::*;

            #[tokio::test(flavor = "multi_thread")]
            async fn conforms() {
                Rig::start(stringify!($backend)).conforms().await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn each_role_has_the_rights_that_it_needs_and_no_more() {
                rights::are_just_enough(&Rig::start(stringify!($backend))).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn leaks_and_loses_nothing() {
                let rig = Rig::start(stringify!($backend));
                creation::a_lost_reply_at_any_step_leaves_one_key(&rig).await;
                creation::writers_at_once_leave_one_key(&rig).await;
                creation::a_key_that_fails_its_test_is_withheld_and_not_made_again(&rig).await;
                losses::a_disabled_or_deleted_key_is_noticed(&rig).await;
                losses::no_refusal_and_no_other_account_is_read_as_gone(&rig).await;
                adoption::an_adopted_key_signs_and_is_never_harmed(&rig).await;
                adoption::what_is_owned_absent_or_unfit_is_refused(&rig).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn rides_out_outages_and_new_credentials() {
                let rig = Rig::start(stringify!($backend));
                logins::one_login_serves_many_calls(&rig).await;
                logins::an_open_key_follows_a_changed_secret(&rig).await;
                logins::only_the_given_authority_is_trusted(&rig).await;
                outages::a_passing_fault_is_retried(&rig).await;
                outages::calls_fail_without_the_backend_until_it_is_back(&rig).await;
                outages::calls_over_the_limit_never_reach_the_backend(&rig).await;
                logins::each_workload_identity_works(&rig);
            }
        }
    )*};
}

backends!(vault, awskms, gcpkms, azurekv);

#[test]
fn googles_own_client_accepts_the_stand_in() {
    Server::start("gcpkms").unwrap().ask("satisfies_vendor_client", json!([])).unwrap();
}

#[test]
fn azures_own_client_accepts_the_stand_in() {
    Server::start("azurekv").unwrap().ask("satisfies_vendor_client", json!([])).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "makes keys in a real account: see docs/backends/README.md"]
async fn real_account() {
    let path = std::env::var("PROVIDER").expect("PROVIDER names a file with a KeyProvider");
    let provider: KeyProvider = serde_saphyr::from_str(&fs::read_to_string(path).unwrap()).unwrap();
    let files = std::env::var("SECRET").into_iter().flat_map(|path| fs::read_dir(path).unwrap());
    let entries = files.map(Result::unwrap).map(|file| {
        (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap().into())
    });
    let settings = Settings { spec: provider.spec, secret: Some(Arc::new(entries.collect())) };
    let mut subject = subject(&Arc::new(Mutex::new(settings)));
    let without = std::env::var("WITHOUT").unwrap_or_default();
    subject.specs.retain(|spec| !without.split(',').any(|name| name == spec.algorithm.name()));
    subject.conforms().await;
}

/// A server, and a provider whose settings can be changed.
struct Rig {
    server: Server,
    settings: Arc<Mutex<Settings>>,
    subject: Subject,
}

impl Rig {
    fn start(backend: &str) -> Self {
        let server = Server::start(backend).unwrap();
        let settings = Arc::new(Mutex::new(settings(&server.access.account)));
        Self { subject: subject(&settings), server, settings }
    }

    async fn conforms(mut self) {
        if self.subject.backend == Backend::AwsKms || self.is_hashicorp() {
            // Neither ministack nor Vault's free edition has ML-DSA.
            self.subject.specs.retain(|spec| spec.algorithm.family() != Family::MlDsa);
        }
        self.subject.specs.push(KeySpec::new(Algorithm::Rs256, Some(3072), None).unwrap());
        self.subject.conforms().await;
        assert_eq!(self.live_keys(), [""; 0]);
        if self.subject.backend != Backend::Vault {
            let (key, _) = self.key().await;
            let tags = self.admin("tags", &key.backend_name());
            assert_eq!(tags["keywright-namespace"], "team-a");
            assert!(tags["keywright-key-object"].as_str().unwrap().starts_with("conformance"));
        }
    }

    /// As under `make test-vault`.
    fn is_hashicorp(&self) -> bool {
        self.subject.backend == Backend::Vault && std::env::var_os("KEYWRIGHT_VAULT").is_some()
    }

    fn provider(&self) -> &dyn Provider {
        &*self.subject.provider
    }

    /// The provider as another process has it, with nothing remembered.
    fn restarted(&self) -> Subject {
        subject(&self.settings)
    }

    fn point_at(&self, account: &Account) {
        *self.settings.lock() = settings(account);
    }

    async fn key(&self) -> (Blueprint, Made) {
        let key = self.subject.blueprint(Algorithm::Es256);
        let made = self.subject.create(&key).await.unwrap();
        (key, made)
    }

    fn admin(&self, method: &str, name: &str) -> Value {
        self.server.ask(method, json!([name])).unwrap()
    }

    fn live_keys(&self) -> Vec<String> {
        let mut names = self.server.live_keys().unwrap();
        names.sort();
        names
    }

    /// Ends every fault, and waits until the provider has noticed.
    async fn heal(&self) {
        self.server.heal().unwrap();
        eventually(async || self.provider().probe().await.is_ok()).await;
    }
}

fn settings(account: &Account) -> Settings {
    let spec: KeyProviderSpec = serde_json::from_value(account.spec.clone()).unwrap();
    let entries =
        account.secret.iter().map(|(key, text)| (key.clone(), text.clone().into_bytes().into()));
    Settings { spec, secret: Some(Arc::new(entries.collect::<BTreeMap<_, _>>())) }
}

/// Each algorithm that the provider has, at the least size that it takes.
fn subject(settings: &Arc<Mutex<Settings>>) -> Subject {
    let (spec, source) = (settings.lock().spec.clone(), settings.clone());
    let provider = connect_with(spec.backend, Box::new(move || Ok(source.lock().clone()))).unwrap();
    let least = |algorithm| {
        let usual = KeySpec::from(algorithm);
        if check_key(&spec, usual).is_ok() { usual } else { KeySpec { bits: Some(4096), ..usual } }
    };
    let specs = algorithms_of(&spec).unwrap().into_iter().map(least).collect();
    Subject { backend: spec.backend, provider, specs }
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..1200 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("it never came to hold");
}

#[track_caller]
fn assert_stalls<T: Debug>(result: Result<T, Error>, reason: Reason) {
    assert!(
        matches!(&result, Err(Error::Stall(problem)) if problem.reason == reason),
        "{result:?}"
    );
}
