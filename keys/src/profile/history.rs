//! The history: the record of which keys a profile has published, since when, and until when their
//! tokens may live.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Copy, Listed, StoreCopy};
use crate::{
    Algorithm, Duration, Header, Identity, Jwk, ObjectRef, Owned, PublicKey, Record, Revocation,
    jwks,
};

/// What a profile has published, and until when its tokens may live. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct History {
    /// Whose it is.
    pub header: Header,
    /// The profile's tenant, as last applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// The profile's issuer, as last applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// The profile's audiences, as last applied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub audiences: Vec<String>,
    /// What else its ConfigMaps have, as last applied.
    #[serde(default, skip_serializing_if = "Extras::is_empty")]
    pub extras: Extras,
    /// Whether it has ever had a public key. Until then there is no ConfigMap, not an empty one.
    pub publishes: bool,
    /// The keys of the set, ordered by kid and tenant.
    pub entries: Vec<Entry>,
    /// Ordered by kid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revoked: Vec<Revoked>,
    /// The ConfigMaps that hold the set.
    pub copies: Vec<Copy>,
    /// The JWKSStores that hold it, in order of name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stores: Vec<StoreCopy>,
    /// The `maxTTL` that the profile had before a KeyPolicy asked for less, and may keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed_ttl: Option<Duration>,
}

impl History {
    /// A history of nothing.
    pub fn new(header: Header) -> Self {
        Self {
            header,
            tenant: None,
            issuer: None,
            audiences: Vec::new(),
            extras: Extras::default(),
            publishes: false,
            entries: Vec::new(),
            revoked: Vec::new(),
            copies: Vec::new(),
            stores: Vec::new(),
            allowed_ttl: None,
        }
    }

    /// The entry of a kid in a tenant's set.
    pub fn entry(&self, kid: &str, tenant: Option<&str>) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.kid == kid && entry.tenant.as_deref() == tenant)
    }

    /// Whether the kid of this entry, which is another history's, names a different key here.
    pub fn has_another_key_as(&self, theirs: &Entry) -> bool {
        self.entry(&theirs.kid, theirs.tenant.as_deref()).is_some_and(|it| !it.has_key_of(theirs))
    }

    /// Whether the version with this id is barred from the set.
    pub fn has_revoked(&self, id: &str) -> bool {
        self.revoked.iter().any(|revoked| revoked.version == id)
    }

    /// Takes in another history of the same profile, keeping the longer of each promise. Of two
    /// keys with one kid, the one that was published later stays.
    pub fn merge(&mut self, other: &Self) {
        self.header.absorb(&other.header);
        self.publishes |= other.publishes;
        self.allowed_ttl = self.allowed_ttl.max(other.allowed_ttl);
        for theirs in &other.entries {
            match self
                .entries
                .iter_mut()
                .find(|ours| ours.kid == theirs.kid && ours.tenant == theirs.tenant)
            {
                // A Key ID is given out again only after its first key has left the set.
                Some(ours) if !ours.has_key_of(theirs) => {
                    let both = ours.first_published_at.zip(theirs.first_published_at);
                    if both.is_some_and(|(ours, theirs)| ours < theirs) {
                        *ours = theirs.unpublished();
                    }
                }
                Some(ours) => {
                    ours.keep_until = ours.keep_until.max(theirs.keep_until);
                    ours.max_ttl = ours.max_ttl.max(theirs.max_ttl);
                    ours.take_certificate_of(theirs);
                }
                None => self.entries.push(theirs.unpublished()),
            }
        }
        for theirs in &other.stores {
            if self.store(&theirs.name).is_none() {
                self.stores.push(theirs.clone());
            }
        }
        self.add_revocations_of(other);
        self.sort();
    }

    /// Lists the ConfigMaps that only the other history lists, so that they are kept up too.
    pub fn add_copies_of(&mut self, other: &Self) {
        for theirs in &other.copies {
            if self.copies.iter().all(|ours| ours.config_map != theirs.config_map) {
                self.copies.push(theirs.clone());
            }
        }
    }

    /// Takes in a later state of this history, after the store has gone back in time.
    ///
    /// The later state knows better how long each ConfigMap is needed. One that it has deleted is
    /// back with the restore, so that one stays listed.
    pub fn recall(&mut self, known: &Self) {
        self.stores.retain(|ours| known.store(&ours.name).is_none());
        self.entries.retain(|ours| !known.has_another_key_as(ours));
        self.merge(known);
        self.extras.clone_from(&known.extras);
        for ours in &mut self.copies {
            if let Some(theirs) = known.copies.iter().find(|it| it.config_map == ours.config_map) {
                (ours.role, ours.remove_at) = (theirs.role, theirs.remove_at);
            }
        }
        self.add_copies_of(known);
    }

    /// Takes in the revocations that `known` has and this has lost, after the store has gone back
    /// in time. Those that are older than all of its own may have been dropped for room.
    pub fn recall_revocations(&mut self, known: &Self) {
        let oldest = self.revoked.iter().map(|item| item.revocation.at).min();
        let lost = known.revoked.iter().filter(|theirs| {
            Some(theirs.revocation.at) >= oldest
                && self.revoked.iter().all(|ours| ours.kid != theirs.kid)
        });
        let lost: Vec<Revoked> = lost.cloned().collect();
        self.revoked.extend(lost);
        self.sort();
    }

    pub(super) fn add_revocations_of(&mut self, other: &Self) {
        for theirs in &other.revoked {
            if self.revoked.iter().all(|ours| ours.kid != theirs.kid) {
                self.revoked.push(theirs.clone());
            }
        }
    }

    pub(super) fn sort(&mut self) {
        self.entries.sort_by(|a, b| (&a.kid, &a.tenant).cmp(&(&b.kid, &b.tenant)));
        self.revoked.sort_by(|a, b| a.kid.cmp(&b.kid));
        self.stores.sort_by(|a, b| a.name.cmp(&b.name));
        self.copies.sort_by(|a, b| (a.role, &a.config_map).cmp(&(b.role, &b.config_map)));
    }
}

impl Owned for History {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for History {
    const FORMAT: u32 = 1;
    const READS: u32 = 2;

    fn format(&self) -> u32 {
        let has_certificates = self.entries.iter().any(|entry| entry.certificate.is_some());
        let has_more = !self.stores.is_empty() || self.allowed_ttl.is_some();
        if has_certificates || !self.extras.is_empty() || has_more { 2 } else { 1 }
    }
}

/// What a profile publishes only if it asks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Extras {
    /// `token.jwksURI`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_uri: Option<String>,
    /// `token.endpoint`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_endpoint: Option<String>,
    /// `publish.pemFiles`.
    pub pem_files: bool,
}

impl Extras {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// One key of a profile's set. It has the public key, so that it can outlive the ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Entry {
    /// The name that tokens carry.
    pub kid: String,
    /// The tenant whose file of the union has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// The KeyObject that it came from. For a [peer's](Entry::peer) key, it has only the peer's name.
    pub key_object: ObjectRef,
    /// The version's id.
    pub version: String,
    /// The version's Key ID.
    pub key_id: String,
    /// The version's algorithm.
    pub algorithm: Algorithm,
    /// A symmetric key has none, and is in no ConfigMap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_key: Option<PublicKey>,
    /// Whether the profile still takes it. If not, it stays only for its tokens.
    pub selected: bool,
    /// Whether the profile may sign with it while it is active.
    pub signs: bool,
    /// Whether its ring has yet to make it active.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub standby: bool,
    /// The longest life of a new token. `None` once no new token can be made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_ttl: Option<Duration>,
    /// Until when the tokens made under earlier settings may live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_until: Option<Timestamp>,
    /// Its ring's `publishAhead`, for another ring that leaves the signing to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub publish_ahead: Option<Duration>,
    /// When it first reached the profile's own ConfigMap. Within the skew, a later key's is later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_published_at: Option<Timestamp>,
    /// Since when it has stood in every copy, those of signers that are behind included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub published_at: Option<Timestamp>,
    /// Its certificate, if it has one and the profile asks for certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Box<Listed>>,
}

impl Entry {
    /// The key with its certificate, as the canonical JSON that the profile's own set has.
    pub(crate) fn published(&self) -> Option<String> {
        let jwk = self.jwk()?;
        let Some(listed) = &self.certificate else { return Some(jwks::canonical(&jwk)) };
        let mut jwk = serde_json::json!(jwk);
        jwk["x5t"] = listed.chain.x5t().into();
        jwk["x5t#S256"] = listed.chain.x5t_s256().into();
        if listed.x5c {
            jwk["x5c"] = listed.chain.x5c().into();
        }
        Some(jwks::canonical(&jwk))
    }

    /// The same key may have been imported twice, as two versions.
    fn has_key_of(&self, other: &Self) -> bool {
        self.version == other.version
            || self.public_key.is_some() && self.public_key == other.public_key
    }

    /// For a history whose ConfigMaps lack it so far, and which may therefore not sign with it.
    fn unpublished(&self) -> Self {
        Self { first_published_at: None, published_at: None, ..self.clone() }
    }

    /// Tokens of the other history may name it. Our ConfigMaps may lack it, so it waits.
    pub(super) fn take_certificate_of(&mut self, theirs: &Self) {
        if self.certificate.is_none() && self.public_key == theirs.public_key {
            let late = |it: Box<Listed>| Listed { is_late: true, published_at: None, ..*it }.into();
            self.certificate = theirs.certificate.clone().map(late);
        }
    }

    /// The key as it is published, without a certificate.
    pub fn jwk(&self) -> Option<Jwk> {
        let mut jwk = self.public_key.as_ref()?.jwk();
        jwk.insert("alg", self.algorithm.name().into());
        jwk.insert("kid", self.kid.clone());
        jwk.insert("use", self.algorithm.usage().name().into());
        Some(jwk)
    }

    /// What its kids are derived from.
    pub fn identity(&self) -> Identity<'_> {
        Identity {
            id: &self.version,
            key_id: &self.key_id,
            public_key: self.public_key.as_ref(),
            own_kid: None,
        }
    }
}

/// An item of a profile's revocation list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Revoked {
    /// The kid in this profile.
    pub kid: String,
    /// The KeyObject that it came from.
    pub key_object: ObjectRef,
    /// The version's id.
    pub version: String,
    /// When and why.
    pub revocation: Revocation,
    /// Whether the KeyObject revoked it. If not, only this profile has dropped it.
    pub by_owner: bool,
    /// Which key it was, if the kid is a Key ID: a restored ledger can give that out again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
}
