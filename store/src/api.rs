//! Wraps calls to the API server. Each gets a deadline, and an error that never quotes a Secret.

use std::{fmt::Debug, time::Duration};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use k8s_openapi::api::core::v1::Secret;
use keywright_keys::{Problem, Reason, Timestamp};
use kube::{
    Api, Resource,
    api::{DeleteParams, PostParams, Preconditions},
};
use serde::{Serialize, de::DeserializeOwned};

/// How long one call may take.
pub const DEADLINE: Duration = Duration::from_secs(10);

/// Why a call failed. It never quotes a body, which may be a Secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// What the call was based on is out of date.
    #[error("the object was changed by someone else; try again")]
    Conflict,
    /// The API server said no.
    #[error("{message}")]
    Refused {
        /// The HTTP status.
        code: u16,
        /// The server's words.
        message: String,
    },
    /// There was no answer. A write may have happened all the same.
    #[error("the API server did not answer: {0}")]
    Unreachable(String),
    /// A stored record stands in the way.
    #[error("{}", .0.message)]
    Record(Problem),
}

impl Error {
    /// Whether the object is not there.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { code: 404, .. })
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if status.code == 409 => Self::Conflict,
            kube::Error::Api(status) => {
                Self::Refused { code: status.code, message: status.message }
            }
            kube::Error::SerdeError(_) => Self::Unreachable("its reply cannot be read".into()),
            other => Self::Unreachable(root_cause(&other)),
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Record(problem) => problem,
            other => Self::new(Reason::ApiError, other.to_string()),
        }
    }
}

/// The words of the deepest error in a chain, which are the ones that say what happened.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Awaits a call until [`DEADLINE`].
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(reply) => Ok(reply?),
        Err(_) => Err(Error::Unreachable(format!("no reply in {}s", DEADLINE.as_secs()))),
    }
}

/// As [`call`], with `None` for an object that is not there.
pub async fn find<T>(request: impl Future<Output = kube::Result<T>>) -> Result<Option<T>, Error> {
    match call(request).await {
        Err(error) if error.is_not_found() => Ok(None),
        other => other.map(Some),
    }
}

/// Creates a Secret, or replaces by compare-and-swap one that has a resource version.
pub async fn put(secrets: &Api<Secret>, secret: &Secret) -> Result<Secret, Error> {
    let (name, params) =
        (secret.metadata.name.as_deref().unwrap_or_default(), PostParams::default());
    match secret.metadata.resource_version {
        Some(_) => call(secrets.replace(name, &params, secret)).await,
        None => call(secrets.create(&params, secret)).await,
    }
}

/// Deletes something that we have made, past any finalizer that has been put on it.
pub async fn remove<K>(api: &Api<K>, name: &str, preconditions: Preconditions) -> Result<(), Error>
where
    K: Resource + Clone + Debug + Serialize + DeserializeOwned,
{
    let params = DeleteParams::default().preconditions(preconditions);
    let held = find(api.delete(name, &params)).await?.and_then(|reply| reply.left());
    if let Some(mut held) = held
        && held.meta_mut().finalizers.take().is_some()
    {
        find(api.replace(name, &PostParams::default(), &held)).await?;
    }
    Ok(())
}

/// The pauses between tries of something that keeps failing. There is no last one.
pub fn backoff(longest: Duration) -> ExponentialBackoff {
    let delays =
        ExponentialBuilder::new().with_min_delay(Duration::from_millis(20)).with_max_delay(longest);
    delays.with_jitter().without_max_times().build()
}

/// The present by this machine's clock, in the whole milliseconds that records keep. The operator
/// and the signer use [`World::now`](crate::World::now), which the simulation can set.
pub fn now() -> Timestamp {
    #[expect(clippy::disallowed_methods, reason = "this is the real clock")]
    let now = Timestamp::now();
    Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now)
}
