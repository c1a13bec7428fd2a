//! The SDK's clients, with one stated source of credentials and never a default chain.

use aws_config::{ecs::EcsCredentialsProvider, provider_config::ProviderConfig};
use aws_credential_types::{
    Credentials,
    provider::{ProvideCredentials, SharedCredentialsProvider, error::CredentialsError, future},
};
use aws_sdk_kms::{
    config::{BehaviorVersion, IdentityCache, Region, retry::RetryConfig},
    error::{ProvideErrorMetadata, SdkError},
};
use aws_smithy_runtime_api::client::{
    http::{
        HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
    },
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use aws_smithy_types::body::SdkBody;
use keywright_crds::{AwsAuth, AwsKmsSettings};
use keywright_keys::Problem;
use reqwest::Url;

use crate::{
    Settings,
    remote::{Carried, Fault, Http, identity, no_auth, url},
    settings::Secret,
};

pub(super) fn connect(
    block: &AwsKmsSettings,
    settings: &Settings,
) -> Result<(aws_sdk_kms::Client, aws_sdk_sts::Client), Problem> {
    let endpoint =
        |text: &Option<String>, field| text.as_ref().map(|text| url(text, field)).transpose();
    let sts = endpoint(&block.sts_endpoint, "spec.awskms.stsEndpoint")?;
    let login = Login::new(&Http::new(block.ca_bundle.as_deref())?, &block.region, sts);
    // The SDK would repeat CreateKey after a lost reply, and so make a second key.
    let mut kms = aws_sdk_kms::Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new(block.region.clone()))
        .retry_config(RetryConfig::disabled())
        .http_client(login.http.clone());
    kms.set_endpoint_url(endpoint(&block.endpoint, "spec.awskms.endpoint")?.map(String::from));

    let credentials = login.credentials(&block.auth, &Secret::of(settings))?;
    let logins = IdentityCache::lazy().build();
    let kms = kms.credentials_provider(credentials.clone()).identity_cache(logins.clone());
    let sts = login.sts.credentials_provider(credentials).identity_cache(logins);
    Ok((aws_sdk_kms::Client::from_conf(kms.build()), aws_sdk_sts::Client::from_conf(sts.build())))
}

/// The way to credentials, for KMS and S3 alike.
pub(crate) struct Login {
    http: SharedHttpClient,
    sts: aws_sdk_sts::config::Builder,
}

impl Login {
    pub(crate) fn new(http: &Http, region: &str, sts_endpoint: Option<Url>) -> Self {
        let transport = Transport(http.clone());
        let http = http_client_fn(move |_, _| SharedHttpConnector::new(transport.clone()));
        let mut sts = aws_sdk_sts::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .region(Region::new(region.to_owned()))
            .retry_config(RetryConfig::disabled())
            .http_client(http.clone());
        sts.set_endpoint_url(sts_endpoint.map(String::from));
        Self { http, sts }
    }

    pub(crate) fn credentials(
        &self,
        auth: &AwsAuth,
        secret: &Secret,
    ) -> Result<SharedCredentialsProvider, Problem> {
        if auth.secret_ref.is_some() {
            return Ok(SharedCredentialsProvider::new(Credentials::new(
                secret.credential("AWS_ACCESS_KEY_ID")?,
                secret.credential("AWS_SECRET_ACCESS_KEY")?,
                secret.credential("AWS_SESSION_TOKEN").ok().map(str::to_owned),
                None,
                "Secret",
            )));
        }
        if let Some(web) = &auth.web_identity {
            let role = identity::setting(&web.role_arn, "roleARN", "AWS_ROLE_ARN")?;
            let file =
                identity::setting(&web.token_file, "tokenFile", "AWS_WEB_IDENTITY_TOKEN_FILE")?;
            let sts = aws_sdk_sts::Client::from_conf(self.sts.clone().build());
            return Ok(SharedCredentialsProvider::new(WebIdentity { sts, role, file }));
        }
        auth.pod_identity.as_ref().ok_or_else(no_auth)?;
        identity::setting(&None, "another auth", "AWS_CONTAINER_CREDENTIALS_FULL_URI")?;
        let config = ProviderConfig::without_region().with_http_client(self.http.clone());
        let agent = EcsCredentialsProvider::builder().configure(&config).build();
        Ok(SharedCredentialsProvider::new(agent))
    }
}

/// aws-config has such a provider too, but it takes no STS endpoint.
#[derive(Debug)]
struct WebIdentity {
    sts: aws_sdk_sts::Client,
    role: String,
    file: String,
}

impl WebIdentity {
    async fn assume_role(&self) -> Result<Credentials, Fault> {
        let token = identity::token(&self.file)?;
        let request = self.sts.assume_role_with_web_identity().role_arn(&self.role);
        let reply =
            request.role_session_name("keywright").web_identity_token(&*token).send().await?;
        let granted = reply.credentials.ok_or_else(|| Fault::garbled("credentials"))?;
        Ok(Credentials::new(
            granted.access_key_id,
            granted.secret_access_key,
            Some(granted.session_token),
            granted.expiration.try_into().ok(),
            "WebIdentity",
        ))
    }
}

impl ProvideCredentials for WebIdentity {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(async {
            self.assume_role()
                .await
                .map_err(|fault| CredentialsError::provider_error(Carried(fault)))
        })
    }
}

#[derive(Clone, Debug)]
struct Transport(Http);

impl HttpConnector for Transport {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let http = self.0.clone();
        HttpConnectorFuture::new(async move {
            let request =
                request.try_into_http1x().map_err(|error| ConnectorError::user(error.into()))?;
            let request = request.map(|body| body.bytes().unwrap_or_default().to_vec());
            let request = reqwest::Request::try_from(request);
            let request = request.map_err(|error| ConnectorError::user(error.into()))?;
            let reply = http.execute(request).await;
            let reply = reply.map_err(|fault| ConnectorError::io(Carried(fault).into()))?;
            let mut response = http::Response::new(SdkBody::from(&reply.body[..]));
            *response.status_mut() =
                reply.status.try_into().unwrap_or(http::StatusCode::BAD_GATEWAY);
            *response.headers_mut() = reply.headers;
            response.try_into().map_err(|error| ConnectorError::other(Box::new(error), None))
        })
    }
}

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E, HttpResponse>>
    for Fault
{
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        let SdkError::ServiceError(answer) = &error else { return Self::beneath(&error) };
        let code = answer.err().code().unwrap_or("the reply is not AWS's");
        let words = format!("{code}: {}", answer.err().message().unwrap_or_default());
        // AWS answers 400 for nearly everything.
        match (code, answer.raw().status().as_u16()) {
            ("NotFoundException", _) => Self::NotFound(words),
            ("ThrottlingException" | "Throttling", _) => Self::Throttled(words),
            ("InvalidCiphertextException" | "IncorrectKeyException", _) => Self::Invalid(words),
            (
                "AccessDeniedException"
                | "UnrecognizedClientException"
                | "InvalidSignatureException"
                | "ExpiredTokenException"
                | "InvalidIdentityToken",
                _,
            ) => Self::Denied(words),
            (_, 400) => Self::Refused(words),
            (_, status) => Self::of_status(status, &words),
        }
    }
}
