//! Admission: the rules across objects. Those about one object are in the schema.

mod registration;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    routing::post,
};
use keywright_store::{
    Cached, Catalog, Custom, KeyObjectView, ProfileView, ProviderView, Review, Spec, World,
};
use kube::{
    api::DynamicObject,
    core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview},
};

pub use registration::{configuration, keep_ca_bundle};

/// The one route, which the API server calls.
pub const PATH: &str = "/validate";

/// Serves [`PATH`]. It writes nothing, so dry runs are safe.
pub fn router(world: Arc<World>) -> Router {
    Router::new()
        .route(PATH, post(validate))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(world)
}

async fn validate(
    State(world): State<Arc<World>>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let response = match TryInto::<AdmissionRequest<DynamicObject>>::try_into(review) {
        Ok(request) => {
            let mut response = AdmissionResponse::from(&request);
            // Of deletions, only a KeyProvider's come here.
            let in_use = request.object.is_none().then(|| world.provider_in_use(&request.name));
            let Review { refusal, mut warnings } = judge(&world.catalog, request);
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

/// The verdict on a new or changed object.
pub fn judge(catalog: &Catalog, request: AdmissionRequest<DynamicObject>) -> Review {
    let Some(object) = request.object else { return Review::default() };
    match request.kind.kind.as_str() {
        "KeyObject" => {
            let (new, old) = (
                KeyObjectView::read(object, None),
                request.old_object.map(|old| KeyObjectView::read(old, None)),
            );
            excuse(catalog.review_key_object(&new, old.as_ref()), &new, old.as_ref())
        }
        "SigningProfile" => {
            let (new, old) = (
                ProfileView::read(object, None),
                request.old_object.map(|old| ProfileView::read(old, None)),
            );
            excuse(catalog.review_profile(&new), &new, old.as_ref())
        }
        "KeyProvider" => Catalog::review_provider(&ProviderView::read(object, None)),
        _ => Review::default(),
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
