//! Saves and deletes records, and writes and reads a ledger's archive. Each write is a creation or
//! a compare-and-swap, so two writers cannot overwrite each other.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use keywright_crds::names;
use keywright_keys::{
    ObjectRef, Problem, Reason, Record,
    ledger::{Ledger, Segment, Version},
    ownership, sha256_hex,
};
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use zeroize::Zeroize;

use crate::{ClusterApi, Error, Kept, Link, Stored, api, record};

impl ClusterApi<'_> {
    /// Stores a record over `earlier`, or as a new one. One that has not changed is not written.
    pub async fn save<R: Kept>(
        self,
        earlier: Option<&Arc<Stored<R>>>,
        record: &R,
    ) -> Result<Arc<Stored<R>>, Error> {
        self.write(earlier, record, false).await
    }

    /// With `fence`, even an unchanged record gets a new resource version. A deletion of it that is
    /// still on its way then fails, so its other copies can go.
    pub(super) async fn write<R: Kept>(
        self,
        earlier: Option<&Arc<Stored<R>>>,
        record: &R,
        fence: bool,
    ) -> Result<Arc<Stored<R>>, Error> {
        let header = record.header();
        let name = earlier.map_or_else(|| record.new_secret_name(), |it| it.secret.clone());
        let place = ObjectRef::new(&self.world.namespace, &name);
        if let Some(same) =
            earlier.filter(|earlier| !fence && earlier.record.as_ref() == Ok(record))
            && !R::cache(self.world).is_ahead_of_store(&place)
        {
            return Ok(same.clone());
        }
        // One that only this process still knows has no resource version.
        let earlier = earlier.filter(|earlier| !earlier.resource_version.is_empty());
        let mut secret = record::secret(&place, R::KIND, header, record);
        secret.metadata.resource_version = earlier.map(|earlier| earlier.resource_version.clone());
        if let Some(version) = secret.metadata.resource_version.clone().filter(|_| fence) {
            secret
                .metadata
                .annotations
                .get_or_insert_default()
                .insert(names::FENCE.into(), version);
        }
        let written = api::put(&self.secrets(), &secret).await;
        secret.data.iter_mut().flatten().for_each(|(_, bytes)| bytes.0.zeroize());
        match written {
            Ok(secret) => Ok(R::cache(self.world).put(secret)),
            Err(Error::Conflict) if earlier.is_none() => {
                Err(self.explain_clash::<R>(&name, &header.owner).await)
            }
            Err(error) if error.is_not_found() && earlier.is_some() => Err(Error::Conflict),
            Err(error) => Err(error),
        }
    }

    /// Deletes a record, unless it has changed since it was read.
    pub async fn delete<R: Kept>(self, stored: &Stored<R>) -> Result<(), Error> {
        let preconditions =
            Preconditions { resource_version: Some(stored.resource_version.clone()), uid: None };
        api::find(
            self.secrets()
                .delete(&stored.secret, &DeleteParams::default().preconditions(preconditions)),
        )
        .await?;
        let object = ObjectRef::new(&self.world.namespace, &stored.secret);
        R::cache(self.world)
            .forget(&object, |known| known.resource_version == stored.resource_version);
        Ok(())
    }

    /// Stores an archive segment. Its name is its digest, so storing it twice does no harm.
    pub async fn archive(self, ledger: &Ledger, segment: &Segment) -> Result<(), Error> {
        let name = format!("{ARCHIVE}-{}-{}", segment.ledger, &sha256_hex(&segment.encode())[..16]);
        let secret = record::secret(
            &ObjectRef::new(&self.world.namespace, name),
            ARCHIVE,
            &ledger.header,
            segment,
        );
        match api::call(
            self.secrets()
                .create(&PostParams::default(), &Secret { immutable: Some(true), ..secret }),
        )
        .await
        {
            Ok(_) | Err(Error::Conflict) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The archived records of a ledger and of those it has absorbed.
    pub async fn archived(self, ledger: &Ledger) -> Result<Vec<Version>, Error> {
        let (versions, failure) = self.archived_so_far(ledger).await;
        failure.map_or(Ok(versions), Err)
    }

    /// The archived versions that can be read, and the error if some cannot.
    pub async fn archived_so_far(self, ledger: &Ledger) -> (Vec<Version>, Option<Error>) {
        self.archived_where(ledger, |_| true).await
    }

    /// The same, of the versions that are wanted. The others take no memory.
    pub async fn archived_where(
        self,
        ledger: &Ledger,
        is_wanted: impl Fn(&Version) -> bool,
    ) -> (Vec<Version>, Option<Error>) {
        let (mut versions, mut failure) = (Vec::new(), None);
        let mut params = segments_of(ledger).limit(50);
        loop {
            let page = match api::call(self.secrets().list(&params)).await {
                Ok(page) => page,
                Err(error) => return (versions, Some(error)),
            };
            for secret in page.items {
                match Segment::decode(&record::payload(secret.data, ARCHIVE)) {
                    Ok(segment) => versions.extend(segment.versions.into_iter().filter(&is_wanted)),
                    Err(error) => {
                        let name = secret.metadata.name.unwrap_or_default();
                        let message = format!("the Secret {name} cannot be read: {error}");
                        let problem = Problem::new(Reason::LedgerUnreadable, message);
                        failure = Some(Error::Record(problem));
                    }
                }
            }
            match page.metadata.continue_.filter(|token| !token.is_empty()) {
                Some(token) => params = params.continue_token(&token),
                None => return (versions, failure),
            }
        }
    }

    /// Deletes a ledger with its archive and certificates, once no private part is left. One that
    /// records a revocation stays, so that the revoked key cannot come back.
    pub async fn delete_ledger(self, stored: &Stored<Ledger>) -> Result<(), Error> {
        for certificate in self.world.certificates.linked(Link::owner(&stored.owner)) {
            let both = stored.record.as_ref().ok().zip(certificate.record.as_ref().ok());
            if both.is_some_and(|(ledger, it)| ledger.is_emptied() && it.belongs_to(ledger)) {
                self.delete(&certificate).await?;
            }
        }
        let ledger = stored.record.as_ref().ok().filter(|ledger| ownership::may_delete(ledger));
        let Some(ledger) = ledger else { return Ok(()) };
        if ledger.segments > 0 {
            for segment in api::call(self.secrets().list_metadata(&segments_of(ledger))).await? {
                api::find(
                    self.secrets().delete(
                        &segment.metadata.name.unwrap_or_default(),
                        &DeleteParams::default(),
                    ),
                )
                .await?;
            }
        }
        self.delete_tallies(ledger).await?;
        self.delete(stored).await
    }

    /// Says why a new record's Secret exists already. It is a mere conflict if the watch will bring
    /// that Secret. If its type or labels hide it from the watch, a person must repair it.
    async fn explain_clash<R: Kept>(self, name: &str, owner: &ObjectRef) -> Error {
        let Ok(secret) = api::call(self.secrets().get(name)).await else { return Error::Conflict };
        let kind = secret.metadata.labels.as_ref().and_then(|labels| labels.get(names::KIND));
        let type_ = record::secret_type(R::KIND);
        if secret.type_.as_ref() != Some(&type_) {
            let message =
                format!("the Secret {name} is not of the type {type_}; make it anew with that");
            return Error::Record(Problem::new(R::UNREADABLE, message));
        }
        if kind.is_some_and(|kind| kind == R::KIND)
            && R::cache(self.world).put(secret).owner == *owner
        {
            return Error::Conflict;
        }
        let message = format!(
            "the Secret {name} exists without the label {}={} and the annotation {}={owner}; \
             restore them",
            names::KIND,
            R::KIND,
            names::OWNER
        );
        Error::Record(Problem::new(R::UNREADABLE, message))
    }
}

fn segments_of(ledger: &Ledger) -> ListParams {
    let ids = ledger.header.ids().filter(|id| !Ledger::is_volume_id(id));
    let ids: Vec<&str> = ids.map(String::as_str).collect();
    ListParams::default()
        .labels(&format!("{}={ARCHIVE},{} in ({})", names::KIND, names::ID, ids.join(",")))
        .fields(&format!("type={}", record::secret_type(ARCHIVE)))
}

const ARCHIVE: &str = "archive";
