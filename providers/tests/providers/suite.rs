//! What every provider must do. A backend's test builds a [`Subject`] and calls `conforms`.

use std::{sync::Arc, time::Duration};

use keywright_keys::{
    Algorithm, Backend, KeySpec, ObjectRef, Reason,
    ledger::{Blueprint, Made},
};
use keywright_providers::{Creation, Error, Key, Provider, random_id};

use super::uses::Specimen;

/// A provider under test.
pub struct Subject {
    pub backend: Backend,
    pub provider: Arc<dyn Provider>,
    /// The keys to try: by default, each algorithm of the backend at its usual size.
    pub specs: Vec<KeySpec>,
}

impl Subject {
    pub fn new(backend: Backend, provider: Arc<dyn Provider>) -> Self {
        let algorithms = keywright_providers::algorithms(backend).unwrap();
        Self { backend, provider, specs: algorithms.into_iter().map(KeySpec::from).collect() }
    }

    pub async fn conforms(&self) {
        self.provider.probe().await.expect("the backend answers");
        self.refuses_what_it_lacks().await;
        for spec in &self.specs {
            // Shown only on failure, where it names the key at fault.
            println!("{}: {spec:?}", self.backend);
            let key = self.blueprint(*spec);
            let made = self.create(&key).await.expect("create");
            assert_eq!(made.public_key.is_none(), spec.algorithm.is_symmetric());
            let open = self.open(&key, &made).await.expect("open");
            Specimen { key: &key, made: &made, open: &*open }.does_its_job_and_no_other().await;
            // After a failed decryption, tpm2-pkcs11 holds the key until the agent restarts it.
            let mut destroyed = self.provider.destroy(&key, &made.handle).await;
            for _ in 0..2 {
                if matches!(destroyed, Err(Error::Retry(_))) {
                    destroyed = self.provider.destroy(&key, &made.handle).await;
                }
            }
            destroyed.expect("destroy");
        }
        self.repeats_every_step_safely().await;
        self.abandons_what_it_made().await;
    }

    /// A key that no backend has seen.
    pub fn blueprint(&self, spec: impl Into<KeySpec>) -> Blueprint {
        Blueprint {
            imported: false,
            kid: None,
            id: random_id(),
            name: "main".into(),
            number: 1,
            key_id: format!("{}:Conformance_Suite-main-v1", self.backend),
            spec: spec.into(),
            provider: self.backend.to_string(),
            backend: self.backend,
        }
    }

    /// Asks again for as long as the backend says to wait, and a few times if it says to retry.
    pub async fn create(&self, key: &Blueprint) -> Result<Made, Error> {
        let owner = ObjectRef::new("team-a", "conformance.suite");
        let creation = async {
            let mut retries = 0..5;
            loop {
                match self
                    .provider
                    .create(Creation { key, owner: &owner, avoid_device: None })
                    .await
                {
                    Err(Error::Wait { after, .. }) => tokio::time::sleep(after).await,
                    Err(Error::Retry(_)) if retries.next().is_some() => {
                        tokio::time::sleep(Duration::from_millis(100 << retries.start)).await
                    }
                    result => return result,
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(300), creation).await.expect("creation ends")
    }

    pub async fn open(&self, key: &Blueprint, made: &Made) -> Result<Arc<dyn Key>, Error> {
        self.provider.open(key, &made.handle, made.public_key.as_ref()).await
    }

    /// Whether a key that is opened now does what it is for.
    pub async fn works(&self, key: &Blueprint, made: &Made) -> bool {
        match self.open(key, made).await {
            Ok(open) => Specimen { key, made, open: &*open }.works().await,
            Err(_) => false,
        }
    }

    async fn refuses_what_it_lacks(&self) {
        let has = keywright_providers::algorithms(self.backend).unwrap();
        for lacking in Algorithm::ALL.iter().filter(|algorithm| !has.contains(algorithm)) {
            let key = self.blueprint(*lacking);
            let Err(Error::Stall(problem)) = self.create(&key).await else {
                panic!("{lacking} must be refused for good");
            };
            assert_eq!(problem.reason, Reason::UnsupportedAlgorithm);
            assert!(problem.message.contains(has[0].name()), "{}", problem.message);
            self.provider.abandon(&key).await.expect("abandon a refused key");
        }
    }

    async fn repeats_every_step_safely(&self) {
        let (key, other) = (self.blueprint(self.specs[0]), self.blueprint(self.specs[0]));
        let made = self.create(&key).await.unwrap();
        let bystander = self.create(&other).await.unwrap();
        assert_ne!(made.handle, bystander.handle, "two blueprints share a key");
        let again = self.create(&key).await.expect("a second create");
        assert!(self.works(&key, &made).await, "a second create replaced the key");
        // Where the handle is the key, it is the ledger that forgets or disables it.
        let holds_state = self.holds_state(key.spec);
        if self.backend == Backend::SmartCardHsm {
            // Its handle has a backup, which a card wraps differently each time.
            assert_eq!(again.public_key, made.public_key, "a second create made a second key");
        } else if holds_state {
            assert_eq!(again, made, "a second create made a second key");
        }
        for _ in 0..2 {
            self.provider.disable(&key, &made.handle).await.expect("disable");
        }
        for _ in 0..2 {
            self.provider.enable(&key, &made.handle).await.expect("enable");
        }
        assert!(self.works(&key, &made).await, "a key that is enabled again does not work");
        self.provider.disable(&key, &made.handle).await.expect("disable");
        for _ in 0..2 {
            self.provider.destroy(&key, &made.handle).await.expect("destroy");
        }
        assert!(!holds_state || self.stops_working(&key, &made).await, "a destroyed key works");
        assert!(self.works(&other, &bystander).await, "another key was harmed");
        self.provider.destroy(&other, &bystander.handle).await.unwrap();
    }

    async fn abandons_what_it_made(&self) {
        let never_made = self.blueprint(self.specs[0]);
        self.provider.abandon(&never_made).await.expect("abandon what was never made");
        let key = self.blueprint(self.specs[0]);
        let made = self.create(&key).await.unwrap();
        for _ in 0..2 {
            self.provider.abandon(&key).await.expect("abandon");
        }
        if self.holds_state(key.spec) {
            assert!(self.stops_working(&key, &made).await, "an abandoned key works");
        }
    }

    /// A TPM's key is the blob in its handle.
    fn holds_state(&self, spec: KeySpec) -> bool {
        !self.provider.is_instant(spec) && self.backend != Backend::Tpm2
    }

    /// A cloud service takes up to minutes to carry a change to all its servers.
    async fn stops_working(&self, key: &Blueprint, made: &Made) -> bool {
        for _ in 0..180 {
            if !self.works(key, made).await {
                return true;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        false
    }
}
