//! The methods that [`World`] had before it was split into parts. Each only calls its part, and new
//! code calls the part itself.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::SigningProfileSpec;
use keywright_keys::{
    ObjectRef, Problem, RevokeRequest, Site,
    ledger::{Blueprint, Handle, Ledger, SealedKey, Segment, Version},
    lifecycle::Reach,
    profile::History,
    sealing::Keyring,
};
use keywright_providers::{Key, Provider};
use kube::Api;

use crate::{
    Binding, Custom, Error, Kept, KeyObjectView, Lookup, NamespaceView, Passphrase, Sealing,
    Sources, Spec, Stored, World,
};
#[cfg(doc)]
use crate::{ClusterApi, Custody, Index};

impl World {
    /// [`Index::each_ledger`].
    pub fn each_ledger(&self, visit: impl FnMut(&Ledger)) {
        self.index().each_ledger(visit)
    }

    /// [`Index::history_of`].
    pub fn history_of(&self, profile: &ObjectRef) -> Option<Arc<Stored<History>>> {
        self.index().history_of(profile)
    }

    /// [`Index::keks_in_use`].
    pub fn keks_in_use(&self, ledger: &Ledger) -> BTreeSet<String> {
        self.index().keks_in_use(ledger)
    }

    /// [`Index::keyring_of`].
    pub fn keyring_of(&self, provider: &str) -> Option<Arc<Stored<Keyring>>> {
        self.index().keyring_of(provider)
    }

    /// [`Index::keyrings_of`].
    pub fn keyrings_of(&self, provider: &str) -> Vec<Arc<Stored<Keyring>>> {
        self.index().keyrings_of(provider)
    }

    /// [`Index::ledger_of`].
    pub fn ledger_of(&self, key_object: &KeyObjectView) -> Option<Arc<Stored<Ledger>>> {
        self.index().ledger_of(key_object)
    }

    /// [`Index::lookup`].
    pub fn lookup<R: Kept>(
        &self,
        owner: &ObjectRef,
        namespace_uid: &str,
        stamp: Option<&str>,
    ) -> Lookup<R> {
        self.index().lookup(owner, namespace_uid, stamp)
    }

    /// [`Index::provider_in_use`].
    pub fn provider_in_use(&self, name: &str) -> Option<Problem> {
        self.index().provider_in_use(name)
    }

    /// [`Index::revoked_elsewhere`].
    pub fn revoked_elsewhere(&self, own: &Ledger) -> Vec<RevokeRequest> {
        self.index().revoked_elsewhere(own)
    }

    /// [`Index::site`].
    pub fn site(&self, namespace: &NamespaceView) -> Site {
        self.index().site(namespace)
    }

    /// [`Index::sources`].
    pub fn sources(
        &self,
        home: &str,
        spec: Option<&SigningProfileSpec>,
        history: Option<&History>,
    ) -> Sources {
        self.index().sources(home, spec, history)
    }

    /// [`ClusterApi::archive`].
    pub async fn archive(&self, ledger: &Ledger, segment: &Segment) -> Result<(), Error> {
        self.cluster_api().archive(ledger, segment).await
    }

    /// [`ClusterApi::archived`].
    pub async fn archived(&self, ledger: &Ledger) -> Result<Vec<Version>, Error> {
        self.cluster_api().archived(ledger).await
    }

    /// [`ClusterApi::delete_ledger`].
    pub async fn bury(&self, stored: &Stored<Ledger>) -> Result<(), Error> {
        self.cluster_api().delete_ledger(stored).await
    }

    /// [`ClusterApi::confirm`].
    pub async fn confirm<S: Spec>(
        &self,
        object: &Custom<S>,
        namespace: &NamespaceView,
    ) -> Result<Binding, Error> {
        self.cluster_api().confirm(object, namespace).await
    }

    /// [`ClusterApi::delete`].
    pub async fn delete<R: Kept>(&self, stored: &Stored<R>) -> Result<(), Error> {
        self.cluster_api().delete(stored).await
    }

    /// [`ClusterApi::load`].
    pub async fn load<R: Kept>(&self) -> Result<(), Error> {
        self.cluster_api().load::<R>().await
    }

    /// [`ClusterApi::load_all`].
    pub async fn load_all(&self) -> Result<(), Error> {
        self.cluster_api().load_all().await
    }

    /// [`ClusterApi::open_keyring`].
    pub async fn open_keyring(&self, provider: &str) -> Result<Arc<Stored<Keyring>>, Error> {
        self.cluster_api().open_keyring(provider).await
    }

    /// [`ClusterApi::recheck`].
    pub async fn recheck<S: Spec>(
        &self,
        object: &ObjectRef,
        seen: Option<&Custom<S>>,
    ) -> Result<(), Error> {
        self.cluster_api().recheck(object, seen).await
    }

    /// [`ClusterApi::refresh_ledgers`].
    pub async fn refresh_ledgers(&self, owner: &ObjectRef) -> Result<(), Error> {
        self.cluster_api().refresh_ledgers(owner).await
    }

    /// [`ClusterApi::save`].
    pub async fn save<R: Kept>(
        &self,
        earlier: Option<&Arc<Stored<R>>>,
        record: &R,
    ) -> Result<Arc<Stored<R>>, Error> {
        self.cluster_api().save(earlier, record).await
    }

    /// [`ClusterApi::secrets`].
    pub fn secrets(&self) -> Api<Secret> {
        self.cluster_api().secrets()
    }

    /// [`ClusterApi::still_wants`].
    pub async fn still_wants(&self, owner: &ObjectRef, id: &str) -> Result<bool, Error> {
        self.cluster_api().still_wants(owner, id).await
    }

    /// [`ClusterApi::unite`].
    pub async fn unite<R: Kept>(
        &self,
        binding: &Binding,
        records: &[Arc<Stored<R>>],
        finish: impl FnOnce(&mut R),
    ) -> Result<Arc<Stored<R>>, Error> {
        self.cluster_api().unite(binding, records, finish).await
    }

    /// [`ClusterApi::unite_ledgers`].
    pub async fn unite_ledgers(
        &self,
        binding: &Binding,
        ledgers: &[Arc<Stored<Ledger>>],
        claim: bool,
    ) -> Result<Arc<Stored<Ledger>>, Error> {
        self.cluster_api().unite_ledgers(binding, ledgers, claim).await
    }

    /// [`Custody::is_opening`].
    pub fn is_opening(&self, ledger: &Ledger) -> bool {
        self.custody().is_opening(ledger)
    }

    /// [`Custody::open_key`].
    pub async fn open_key(
        &self,
        ledger: &Ledger,
        version: &Version,
    ) -> Result<Arc<dyn Key>, Problem> {
        self.custody().open_key(ledger, version).await
    }

    /// [`Custody::passphrase`].
    pub fn passphrase(&self, secret: &str, entry: &str) -> Option<Passphrase> {
        self.custody().passphrase(secret, entry)
    }

    /// [`Custody::provider_of`].
    pub fn provider_of(&self, key: &Blueprint) -> Result<Arc<dyn Provider>, Problem> {
        self.custody().provider_of(key)
    }

    /// [`Custody::reach`].
    pub fn reach(&self, ledger: &Ledger) -> BTreeMap<String, Reach> {
        self.custody().reach(ledger)
    }

    /// [`Custody::reseal`].
    pub fn reseal(&self, ledger: &mut Ledger, stored: &Ledger) -> Result<(), Problem> {
        self.custody().reseal(ledger, stored)
    }

    /// [`Custody::sealing`].
    pub fn sealing(&self, provider: &str, ledger: &Ledger) -> Sealing {
        self.custody().sealing(provider, ledger)
    }

    /// [`Custody::unseal`].
    pub async fn unseal(&self, key: &Result<SealedKey, Problem>) -> Result<Handle, Problem> {
        self.custody().unseal(key).await
    }

    /// [`Custody::unsealed`].
    pub async fn unsealed<'a>(&self, ledger: &'a Ledger) -> Result<Cow<'a, Ledger>, Problem> {
        self.custody().unsealed(ledger).await
    }

    /// [`Custody::why_locked`].
    pub fn why_locked(&self, ledger: &Ledger) -> Option<Problem> {
        self.custody().why_locked(ledger)
    }
}
