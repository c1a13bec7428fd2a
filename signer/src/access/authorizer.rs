//! Finds out what a caller may do, by a SubjectAccessReview.

use std::sync::Arc;

use k8s_openapi::api::{
    authentication::v1::UserInfo,
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use keywright_crds::names;
use keywright_keys::ObjectRef;
use kube::{Api, Client, api::PostParams};

use super::{Caller, TokenDigest, ask, remembered::Remembered};
use crate::{Reason, Refusal, Settings, service::Operation};

pub(crate) struct Authorizer {
    reviews: Api<SubjectAccessReview>,
    grants: Remembered<(TokenDigest, Operation, ObjectRef), ()>,
}

impl Authorizer {
    pub(crate) fn new(client: Client, settings: Settings) -> Self {
        Self {
            reviews: Api::all(client),
            grants: Remembered::new(settings.auth_cache, settings.margins.signer_staleness.into()),
        }
    }

    /// Whether the caller may do an operation on the object with this name.
    pub(crate) async fn allows(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        operation: Operation,
        object: &ObjectRef,
    ) -> Result<bool, Refusal> {
        let review = |yes: Option<()>| {
            let (this, caller, object) = (self.clone(), caller.clone(), object.clone());
            Box::pin(
                async move { this.review_access(&caller, operation, &object, yes.is_some()).await },
            )
        };
        match self.grants.get((caller.token, operation, object.clone()), review).await {
            Err(refusal) if refusal.reason == Reason::Forbidden => Ok(false),
            answer => answer.map(|()| true),
        }
    }

    async fn review_access(
        &self,
        caller: &Caller,
        operation: Operation,
        object: &ObjectRef,
        has_had_yes: bool,
    ) -> Result<(), Refusal> {
        let (verb, path) = operation.permission();
        let (resource, subresource) = path.split_once('/').unzip();
        let UserInfo { username, uid, groups, extra } = caller.user.clone();
        let attributes = ResourceAttributes {
            group: Some(names::GROUP.into()),
            version: Some("v1".into()),
            verb: Some(verb.into()),
            resource: Some(resource.unwrap_or(path).into()),
            subresource: subresource.map(str::to_owned),
            namespace: Some(object.namespace.to_string()),
            name: Some(object.name.to_string()),
            ..ResourceAttributes::default()
        };
        let spec = SubjectAccessReviewSpec {
            user: username,
            uid,
            groups,
            extra,
            resource_attributes: Some(attributes),
            ..Default::default()
        };
        let (params, review) =
            (PostParams::default(), SubjectAccessReview { spec, ..Default::default() });
        let review =
            ask(caller.share(), has_had_yes, self.reviews.create(&params, &review)).await?;
        match review.status.is_some_and(|status| status.allowed) {
            true => Ok(()),
            false => Err(Refusal::new(Reason::Forbidden, "")),
        }
    }
}
