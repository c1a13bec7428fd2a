//! One throwaway key's life.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, bail, ensure};
use keywright_client::Key;
use keywright_crds::{KeyObjectSpec, VersionStatus};
use keywright_keys::{KeySpec, ObjectRef, Usage};
use keywright_providers::Verifier;
use keywright_store::{KeyObjectView, api};
use kube::api::{DeleteParams, Patch, PatchParams};
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::props::Props;
use crate::{Connection, data::public_key, objects, output::note, signer::Reach};

pub(super) const STEPS: [&str; 4] = ["create", "use", "disable", "destroy"];

#[derive(Default, Serialize)]
pub(super) struct Outcome {
    pub algorithm: String,
    pub passed: Vec<&'static str>,
    /// By step.
    pub errors: BTreeMap<&'static str, String>,
}

impl Outcome {
    fn record<T>(&mut self, step: &'static str, result: anyhow::Result<T>) -> Option<T> {
        match &result {
            Ok(_) => self.passed.push(step),
            Err(error) => drop(self.errors.insert(step, format!("{error:#}"))),
        }
        result.ok()
    }
}

pub(super) struct Trial<'a> {
    pub connection: &'a Connection,
    pub props: &'a Props,
    pub spec: KeySpec,
}

impl Trial<'_> {
    pub(super) async fn run(self) -> Outcome {
        let mut outcome =
            Outcome { algorithm: self.spec.algorithm.to_string(), ..Outcome::default() };
        note(format!("Trying {}.", outcome.algorithm));
        let Some(id) = outcome.record("create", self.create().await) else {
            // The last clearing reports one that stays.
            drop(self.destroy().await);
            return outcome;
        };
        outcome.record("use", self.use_key().await);
        if self.spec.algorithm.guards_data() {
            outcome.record("disable", self.disable(&id).await);
        }
        outcome.record("destroy", self.destroy().await);
        outcome
    }

    /// Returns the version's id.
    async fn create(&self) -> anyhow::Result<String> {
        self.props.apply_key(self.spec).await?;
        let active = |view: &KeyObjectView| {
            view.status.versions.iter().find(|it| it.active).map(|it| it.id.clone())
        };
        self.wait_for(CREATION, |view| view.and_then(active)).await
    }

    async fn use_key(&self) -> anyhow::Result<()> {
        let (key, algorithm) = (self.key().await?, self.spec.algorithm);
        if algorithm.usage() == Usage::Enc {
            let ciphertext = soon(async || key.encrypt(TEXT, b"here").await).await?.ciphertext;
            ensure!(
                *soon(async || key.decrypt(&ciphertext, b"here").await).await? == TEXT,
                "another text came back"
            );
            ensure!(key.decrypt(&ciphertext, b"there").await.is_err(), "it opens with other aad");
            return Ok(());
        }
        let call = async |text: &[u8]| match algorithm.is_symmetric() {
            true => key.mac(text).await,
            false => key.sign(text).await,
        };
        let sign = async |text: &[u8]| soon(async || call(text).await).await.map(|it| it.signature);
        let signature = sign(TEXT).await?;
        let is_sound = match algorithm.is_symmetric() {
            true => sign(TEXT).await? == signature && sign(b"another text").await? != signature,
            false => {
                let public = public_key(&soon(async || key.versions().await).await?.current)?;
                Verifier::new(algorithm, &public)?.verifies(TEXT, &signature)
            }
        };
        ensure!(is_sound, "the signature does not verify");
        Ok(())
    }

    /// The backend is told to disable a key for data when that is revoked.
    async fn disable(&self, id: &str) -> anyhow::Result<()> {
        let (api, name) = (self.props.key_objects(), self.object().name);
        let change = Patch::Merge(json!({"spec": {"revoke": [{"kid": id}]}}));
        api::call(api.patch(&name, &PatchParams::default(), &change)).await?;
        let is_it = |it: &VersionStatus| it.id == id && it.private_part == "Disabled";
        self.wait_for(STEP, |view| view?.status.versions.iter().any(is_it).then_some(())).await
    }

    /// Its finalizer goes only once the backend has destroyed each version.
    async fn destroy(&self) -> anyhow::Result<()> {
        api::find(self.props.key_objects().delete(&self.object().name, &DeleteParams::default()))
            .await?;
        self.wait_for(STEP, |view| view.is_none().then_some(())).await
    }

    /// Gives up once the object has been in trouble for long enough to rule out a passing fault.
    async fn wait_for<T>(
        &self,
        patience: Duration,
        look: impl Fn(Option<&KeyObjectView>) -> Option<T>,
    ) -> anyhow::Result<T> {
        let (began, mut troubled_since) = (Instant::now(), None);
        loop {
            let view = objects::find::<KeyObjectSpec>(&self.props.client, &self.object()).await?;
            if let Some(found) = look(view.as_ref()) {
                return Ok(found);
            }
            let health = &view.context("someone has deleted the KeyObject")?.status.health;
            let trouble =
                TROUBLES.iter().find_map(|kind| health.get(kind).filter(|it| it.status == "True"));
            troubled_since = trouble.and(troubled_since.or(Some(Instant::now())));
            let is_final = trouble.is_some_and(|it| FINAL.contains(&it.reason.as_str()));
            if is_final
                || troubled_since.is_some_and(|it| it.elapsed() > TROUBLE)
                || began.elapsed() > patience
            {
                let last =
                    trouble.or(health.get("Ready")).context("the operator does not answer")?;
                bail!("{}: {}", last.reason, last.message);
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    async fn key(&self) -> anyhow::Result<Key> {
        let signer = Reach::as_account(&self.props.name)
            .connect(self.connection, &self.props.client)
            .await?;
        Ok(signer.key(&self.object()))
    }

    fn object(&self) -> ObjectRef {
        self.props.object(self.spec.algorithm)
    }
}

/// A signer may hear of a change a moment after the operator.
async fn soon<T>(call: impl AsyncFn() -> Result<T, keywright_client::Error>) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        match call().await {
            Err(_) if began.elapsed() < Duration::from_secs(20) => {
                sleep(Duration::from_millis(500)).await
            }
            result => return Ok(result?),
        }
    }
}

/// Its spaces keep it from ever being a token.
const TEXT: &[u8] = b"an exercise of a Keywright backend";
const TROUBLES: [&str; 3] = ["Stalled", "BackendRefused", "BackendUnavailable"];
const FINAL: [&str; 3] = ["UnsupportedAlgorithm", "WeakKey", "PolicyViolation"];
const TROUBLE: Duration = Duration::from_secs(30);
/// A card may take minutes over an RSA key.
const CREATION: Duration = Duration::from_secs(660);
/// A deleted KeyObject keeps its keys for 30 seconds, in case it has been renamed.
const STEP: Duration = Duration::from_secs(90);
