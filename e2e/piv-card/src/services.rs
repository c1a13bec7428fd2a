//! The Trussed backends that the applet calls, and which request goes to which.

use trussed::{
    backend::{Backend, BackendId},
    platform::Platform,
    serde_extensions::{ExtensionDispatch, ExtensionId, ExtensionImpl},
    service::ServiceResources,
    types::Context,
};
use trussed_auth::AuthExtension;
use trussed_auth_backend::{AuthBackend, AuthContext, FilesystemLayout};
use trussed_chunked::ChunkedExtension;
use trussed_core::{
    Error,
    api::{Reply, Request, reply, request},
    types::Location,
};
use trussed_hpke::HpkeExtension;
use trussed_rsa_alloc::SoftwareRsa;
use trussed_staging::{StagingBackend, StagingContext};
use trussed_wrap_key_to_file::WrapKeyToFileExtension;

/// Ours are asked first, and Trussed's core takes what they do not know.
pub const ORDER: &[BackendId<()>] = &[BackendId::Custom(()), BackendId::Core];

pub struct Services {
    auth: AuthBackend,
    staging: StagingBackend,
}

impl Services {
    pub fn new() -> Self {
        let auth = AuthBackend::new(Location::Internal, FilesystemLayout::V0);
        Self { auth, staging: StagingBackend::new() }
    }
}

impl ExtensionDispatch for Services {
    type BackendId = ();
    type Context = (AuthContext, StagingContext);
    type ExtensionId = Number;

    fn core_request<P: Platform>(
        &mut self,
        _: &(),
        context: &mut Context<Self::Context>,
        request: &Request,
        resources: &mut ServiceResources<P>,
    ) -> Result<Reply, Error> {
        SoftwareRsa.request(&mut context.core, &mut (), request, resources)
    }

    fn extension_request<P: Platform>(
        &mut self,
        _: &(),
        number: &Number,
        context: &mut Context<Self::Context>,
        request: &request::SerdeExtension,
        resources: &mut ServiceResources<P>,
    ) -> Result<reply::SerdeExtension, Error> {
        let (core, (auth, staging)) = (&mut context.core, &mut context.backends);
        let serve = match number.0 {
            0 => return self.auth.extension_request_serialized(core, auth, request, resources),
            1 => ExtensionImpl::<ChunkedExtension>::extension_request_serialized,
            2 => ExtensionImpl::<HpkeExtension>::extension_request_serialized,
            _ => ExtensionImpl::<WrapKeyToFileExtension>::extension_request_serialized,
        };
        serve(&mut self.staging, core, staging, request, resources)
    }
}

/// The number of an extension.
pub struct Number(u8);

impl TryFrom<u8> for Number {
    type Error = Error;

    fn try_from(number: u8) -> Result<Self, Error> {
        (number <= 3).then_some(Self(number)).ok_or(Error::RequestNotAvailable)
    }
}

macro_rules! number {
    ($($extension:ty = $number:literal),*) => {$(
        impl ExtensionId<$extension> for Services {
            type Id = u8;
            const ID: u8 = $number;
        }
    )*};
}

number!(AuthExtension = 0, ChunkedExtension = 1, HpkeExtension = 2, WrapKeyToFileExtension = 3);
