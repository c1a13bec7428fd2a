//! Converts between a record and the Secret that holds it.

use std::{collections::BTreeMap, hash::Hasher};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::{names, rules};
use keywright_keys::{
    Header, ObjectRef, Owned, Problem, Reason, Record,
    certificate::Certificate,
    ledger::{Ledger, State},
    profile::History,
};
use kube::api::ObjectMeta;
use zeroize::Zeroizing;

use crate::{Cache, Cached, Link, World};

/// A record that belongs to one object and is changed by compare-and-swap.
pub trait Kept: Owned + Clone + PartialEq + Send + Sync + 'static {
    /// The value of the `keywright.dev/kind` label, and the start of the Secret's name.
    const KIND: &'static str;
    /// The reason to give for one that cannot be read.
    const UNREADABLE: Reason;

    /// An empty one.
    fn empty(header: Header) -> Self;
    /// Takes in another of the same object.
    fn absorb(&mut self, other: &Self);
    /// The KeyObjects whose keys it has.
    fn key_objects(&self) -> Vec<&ObjectRef> {
        Vec::new()
    }
    /// What else it is found by.
    fn key_links(&self) -> Vec<Link<'_>> {
        Vec::new()
    }
    /// Where those of its kind are cached.
    fn cache(world: &World) -> &Cache<Stored<Self>>;

    /// The name of the Secret that a new record gets.
    fn secret_name(owner: &ObjectRef, namespace_uid: &str) -> String {
        Header::secret_name(Self::KIND, owner, namespace_uid)
    }

    /// The same for this record, which may be a volume or a certificate.
    fn new_secret_name(&self) -> String {
        let header = self.header();
        header.new_secret_name(Self::KIND, &header.site.namespace_uid)
    }
}

/// A record, and where it is.
#[derive(Debug)]
pub struct Stored<R> {
    /// The Secret's name.
    pub secret: String,
    /// For compare-and-swap.
    pub resource_version: String,
    /// The object that it belongs to.
    pub owner: ObjectRef,
    /// Its id.
    pub id: String,
    /// The record.
    pub record: Result<R, Problem>,
}

impl<R> Stored<R> {
    /// Whether it was written before `other`. A record that follows a newer one has been restored.
    pub fn is_older_than(&self, other: &Self) -> bool {
        let [one, other] = [self, other].map(|it| it.resource_version.parse::<u64>().ok());
        one < other
    }
}

impl<R: Kept> Cached for Stored<R> {
    type Raw = Secret;

    fn hash_body(raw: &Secret, hasher: &mut impl Hasher) {
        crate::hash_secret(raw, hasher);
    }

    fn read(secret: Secret, _: Option<&Self>) -> Self {
        let Secret { metadata: meta, data, .. } = secret;
        let name = meta.name.clone().unwrap_or_default();
        // A clone drops the spare room that lists gain while they are parsed.
        #[allow(clippy::map_clone)]
        let record =
            R::decode(&payload(data, R::KIND)).map(|record| record.clone()).map_err(|error| {
                Problem::new(R::UNREADABLE, format!("the Secret {name} cannot be read: {error}"))
            });
        let (owner, id) = match &record {
            Ok(record) => (record.header().owner.clone(), record.header().id.clone()),
            Err(_) => (
                rules::annotation(&meta, names::OWNER)
                    .map(|name| ObjectRef::parse(name).unwrap_or_else(|| ObjectRef::cluster(name)))
                    .unwrap_or_default(),
                meta.labels
                    .as_ref()
                    .and_then(|labels| labels.get(names::ID))
                    .cloned()
                    .unwrap_or_default(),
            ),
        };
        Self {
            secret: name,
            resource_version: meta.resource_version.unwrap_or_default(),
            owner,
            id,
            record,
        }
    }

    fn links(&self) -> Vec<Link<'_>> {
        let used = self.record.iter().flat_map(R::key_objects).map(Link::key_object);
        [Link::owner(&self.owner), Link::Home(&self.owner.namespace)]
            .into_iter()
            .chain(used)
            .chain(self.record.iter().flat_map(R::key_links))
            .collect()
    }
}

impl Kept for Ledger {
    const KIND: &'static str = "ledger";
    const UNREADABLE: Reason = Reason::LedgerUnreadable;

    fn empty(header: Header) -> Self {
        Self::new(header)
    }

    fn absorb(&mut self, other: &Self) {
        self.merge(other);
    }

    fn key_links(&self) -> Vec<Link<'_>> {
        let links = self.versions.iter().filter_map(|version| match version.state {
            State::Revoked => version.key_mark().map(Link::Revokes),
            State::Valid | State::Retained if version.key.imported => {
                version.key_mark().map(Link::HasImported)
            }
            _ => None,
        });
        let seals = self.seals.iter().flat_map(|seal| {
            seal.keks().map(|kek| Link::Kek(&kek.id)).chain([Link::Seal(&seal.id)])
        });
        let key_id = self.key_id.iter().map(|id| Link::key_name(&self.header.owner.namespace, id));
        let former = self.renamed_from.iter();
        let former = former.map(|name| Link::renamed_from(&self.header.owner.namespace, name));
        links.chain(seals).chain(key_id).chain(former).collect()
    }

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.ledgers
    }
}

impl Kept for History {
    const KIND: &'static str = "history";
    const UNREADABLE: Reason = Reason::HistoryUnreadable;

    fn empty(header: Header) -> Self {
        Self::new(header)
    }

    fn absorb(&mut self, other: &Self) {
        self.merge(other);
    }

    fn key_objects(&self) -> Vec<&ObjectRef> {
        let revoked = self.revoked.iter().map(|revoked| &revoked.key_object);
        let mut objects: Vec<&ObjectRef> =
            self.entries.iter().map(|entry| &entry.key_object).chain(revoked).collect();
        // A peer's key has no KeyObject here.
        objects.retain(|object| !object.namespace.is_empty());
        objects.sort();
        objects.dedup();
        objects
    }

    fn key_links(&self) -> Vec<Link<'_>> {
        self.stores.iter().map(|copy| Link::store(&copy.name)).collect()
    }

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.histories
    }
}

impl Kept for Certificate {
    const KIND: &'static str = "certificate";
    const UNREADABLE: Reason = Reason::InvalidCertificate;

    fn empty(header: Header) -> Self {
        Self::empty(header)
    }

    /// A version has one certificate, so the first stays.
    fn absorb(&mut self, _: &Self) {}

    fn cache(world: &World) -> &Cache<Stored<Self>> {
        &world.certificates
    }

    fn new_secret_name(&self) -> String {
        Self::secret_name(&self.header.id)
    }
}

/// The metadata of something that Keywright makes. Nothing is copied from the owner.
pub fn own_metadata(object: &ObjectRef, kind: &str, owner: Option<&ObjectRef>) -> ObjectMeta {
    ObjectMeta {
        namespace: Some(object.namespace.to_string()),
        name: Some(object.name.to_string()),
        labels: Some(BTreeMap::from([
            (names::KIND.into(), kind.into()),
            (MANAGED_BY.into(), "keywright".into()),
        ])),
        annotations: owner.map(|owner| {
            BTreeMap::from([
                (names::OWNER.into(), owner.to_string()),
                (names::PLACE.into(), object.to_string()),
            ])
        }),
        ..ObjectMeta::default()
    }
}

/// The object that Keywright made this for. A copy that someone has made of it has none.
pub fn owner_of(meta: &ObjectMeta) -> Option<ObjectRef> {
    let named = |annotation| rules::annotation(meta, annotation).and_then(ObjectRef::parse);
    named(names::OWNER).filter(|_| named(names::PLACE) == Some(crate::cache::name_of(meta)))
}

/// The Secret for a record. Its metadata is all ours, which drops the copy of old keys that
/// `kubectl apply` leaves in an annotation.
pub(crate) fn secret(
    object: &ObjectRef,
    kind: &str,
    header: &Header,
    record: &impl Record,
) -> Secret {
    let mut metadata = own_metadata(object, kind, Some(&header.owner));
    metadata.labels.get_or_insert_default().insert(names::ID.into(), header.id.clone());
    let data = BTreeMap::from([(
        format!("{kind}.json"),
        ByteString(std::mem::take(&mut *record.encode())),
    )]);
    Secret { metadata, data: Some(data), type_: Some(secret_type(kind)), ..Secret::default() }
}

pub(crate) fn secret_type(kind: &str) -> String {
    format!("{}/{kind}", names::GROUP)
}

pub(crate) fn payload(
    data: Option<BTreeMap<String, ByteString>>,
    kind: &str,
) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(
        data.and_then(|mut data| data.remove(&format!("{kind}.json"))).unwrap_or_default().0,
    )
}

pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
