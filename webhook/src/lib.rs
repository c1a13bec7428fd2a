//! Admission: the rules across objects. Those about one object are in the schema.

mod registration;
mod requests;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    routing::post,
};
use keywright_keys::{ObjectRef, Problem, Reason};
use keywright_store::{
    Cached, Catalog, Custom, KeyObjectView, Link, PolicyView, ProfileView, ProviderView, Review,
    Spec, StoreView, World,
};
use kube::{
    ResourceExt,
    api::DynamicObject,
    core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview},
};

pub use registration::{configuration, keep_ca_bundle};
pub use requests::{POLICIES, keep_requests};

/// The one route, which the API server calls.
pub const PATH: &str = "/validate";

/// The field managers of Flux, Argo CD and Helm, separated by commas.
pub const GITOPS_MANAGERS: &str =
    "kustomize-controller,helm-controller,argocd-controller,argocd-application-controller,helm";

/// Serves [`PATH`]. It writes nothing, so dry runs are safe.
pub fn router(world: Arc<World>) -> Router {
    router_with(world, GITOPS_MANAGERS)
}

/// The same, with another list than [`GITOPS_MANAGERS`].
pub fn router_with(world: Arc<World>, gitops_managers: &str) -> Router {
    Router::new()
        .route(PATH, post(validate))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state((world, Arc::from(gitops_managers)))
}

async fn validate(
    State((world, gitops_managers)): State<(Arc<World>, Arc<str>)>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let response = match TryInto::<AdmissionRequest<DynamicObject>>::try_into(review) {
        Ok(request) => {
            let mut response = AdmissionResponse::from(&request);
            // Of deletions, only a KeyProvider's come here.
            let in_use =
                request.object.is_none().then(|| world.index().provider_in_use(&request.name));
            let comes_back = request.old_object.is_none() && has_record(&world, &request);
            let Review { mut refusal, mut warnings } =
                judge_with(&world.catalog, request, &gitops_managers);
            warnings
                .extend(refusal.take_if(|it| comes_back && it.reason == Reason::PolicyViolation));
            warnings.extend(in_use.flatten());
            response.warnings = Some(warnings.iter().map(ToString::to_string).collect());
            match refusal {
                Some(problem) => response.deny(problem),
                None => response,
            }
        }
        Err(error) => AdmissionResponse::invalid(error),
    };
    Json(response.into_review())
}

/// Whether keys were there before this object, as in a restore. Only the controllers know what a
/// policy has excused for those.
fn has_record(world: &World, request: &AdmissionRequest<DynamicObject>) -> bool {
    let object = ObjectRef::new(request.namespace.as_deref().unwrap_or_default(), &request.name);
    match request.kind.kind.as_str() {
        "KeyObject" => !world.ledgers.linked(Link::owner(&object)).is_empty(),
        _ => !world.histories.linked(Link::owner(&object)).is_empty(),
    }
}

/// The verdict on a new or changed object.
pub fn judge(catalog: &Catalog, request: AdmissionRequest<DynamicObject>) -> Review {
    judge_with(catalog, request, GITOPS_MANAGERS)
}

fn judge_with(
    catalog: &Catalog,
    request: AdmissionRequest<DynamicObject>,
    gitops_managers: &str,
) -> Review {
    let is_commit = field_manager(&request)
        .is_some_and(|manager| gitops_managers.split(',').any(|known| known.trim() == manager));
    let Some(mut object) = request.object else { return Review::default() };
    // Its status would put the last allowed spec in the place of the one to be judged.
    object.data.as_object_mut().map(|fields| fields.remove("status"));
    match request.kind.kind.as_str() {
        "KeyObject" => {
            let (new, old) = (
                KeyObjectView::read(object, None),
                request.old_object.map(|old| KeyObjectView::read(old, None)),
            );
            let mut review = catalog.review_key_object(&new, old.as_ref());
            if is_commit {
                refuse_only(&mut review, Catalog::own_fault(&new));
            }
            excuse(review, &new, old.as_ref())
        }
        "SigningProfile" => {
            let (new, old) = (
                ProfileView::read(object, None),
                request.old_object.map(|old| ProfileView::read(old, None)),
            );
            let mut review = catalog.review_profile_edit(&new, old.as_ref());
            if is_commit {
                refuse_only(&mut review, Catalog::default().review_profile(&new).refusal);
            }
            excuse(review, &new, old.as_ref())
        }
        "KeyProvider" => Catalog::review_provider(&ProviderView::read(object, None)),
        "KeyPolicy" => {
            Review { refusal: PolicyView::read(object, None).policy().err(), warnings: Vec::new() }
        }
        "JWKSStore" => {
            let old = request.old_object.map(|old| StoreView::read(old, None));
            Catalog::review_store(&StoreView::read(object, None), old.as_ref())
        }
        _ => Review::default(),
    }
}

/// Who writes. A client that does not say is named by the API server, in the entry that it adds.
fn field_manager(request: &AdmissionRequest<DynamicObject>) -> Option<&str> {
    let stated = request.options.as_ref().and_then(|options| options.0["fieldManager"].as_str());
    stated.filter(|manager| !manager.is_empty()).or_else(|| {
        let [new, old] = [&request.object, &request.old_object]
            .map(|object| object.as_ref().map_or(&[][..], ResourceExt::managed_fields));
        let changed = new.iter().filter(|entry| !old.contains(entry));
        changed.max_by_key(|entry| &entry.time)?.manager.as_deref()
    })
}

/// A GitOps tool sends a commit one object at a time, and stops at the first refusal. So what a
/// later object may cure is only a warning, and the controllers enforce it.
fn refuse_only(review: &mut Review, own_fault: Option<Problem>) {
    match own_fault {
        Some(fault) if review.refusal.is_some() => review.refusal = Some(fault),
        _ => review.warnings.extend(review.refusal.take()),
    }
}

/// Nothing stands in the way of a deletion or a revocation. The controller reports the rest.
fn excuse<S: Spec>(mut review: Review, new: &Custom<S>, old: Option<&Custom<S>>) -> Review {
    if new.deleting || old.is_some_and(|old| old.revoke != new.revoke || old.spec == new.spec) {
        review.warnings.extend(review.refusal.take());
    }
    review
}

/// An object and its predecessor, each as large as the API server takes.
const MAX_BODY_BYTES: usize = 7 * 1024 * 1024;
