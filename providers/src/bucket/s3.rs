//! Amazon S3, and the servers that have its API. AWS's library signs the requests.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_credential_types::{
    Credentials,
    provider::{ProvideCredentials, SharedCredentialsProvider},
};
use aws_sigv4::{
    http_request::{
        PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
        UriPathNormalizationMode, sign,
    },
    sign::v4,
};
use http::Method;
use keywright_crds::S3Settings;
use keywright_keys::Problem;
use reqwest::Url;

use super::{
    Listing, Object,
    rest::{Api, etag_of, object_in, under, xml_code, xml_fault, xml_listing},
};
use crate::{
    Versioned,
    awskms::client::Login,
    remote::{Fault, Http, Reply, url},
    settings::Secret,
};

pub(super) struct S3 {
    http: Http,
    max_bytes: usize,
    bucket: Url,
    region: String,
    provider: SharedCredentialsProvider,
    credentials: tokio::sync::Mutex<Option<Credentials>>,
}

impl S3 {
    pub(super) fn new(
        block: &S3Settings,
        secret: &Secret,
        max_bytes: usize,
    ) -> Result<Self, Problem> {
        let S3Settings { bucket, region, .. } = block;
        let http = Http::new(block.ca_bundle.as_deref())?;
        let sts =
            block.sts_endpoint.as_deref().map(|it| url(it, "spec.s3.stsEndpoint")).transpose()?;
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let address = match &block.endpoint {
            Some(endpoint) => format!("{}/{bucket}", endpoint.trim_end_matches('/')),
            // AWS's certificate does not cover a name with a dot.
            None if bucket.contains('.') => format!("https://s3.{region}.{domain}/{bucket}"),
            None => format!("https://{bucket}.s3.{region}.{domain}"),
        };
        Ok(Self {
            max_bytes,
            provider: Login::new(&http, region, sts).credentials(&block.auth, secret)?,
            bucket: url(&address, "spec.s3.endpoint")?,
            region: region.clone(),
            credentials: None.into(),
            http,
        })
    }

    async fn credentials(&self) -> Result<Credentials, Fault> {
        let mut known = self.credentials.lock().await;
        let lasts =
            |it: &Credentials| it.expiry().is_none_or(|end| end > SystemTime::now() + RENEWAL);
        if let Some(credentials) = known.clone().filter(lasts) {
            return Ok(credentials);
        }
        let fresh = self.provider.provide_credentials().await.map_err(|it| Fault::beneath(&it))?;
        Ok(known.insert(fresh).clone())
    }

    async fn call(
        &self,
        method: Method,
        address: Url,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, Fault> {
        let unsignable = || Fault::Refused("the request cannot be signed".into());
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        let identity = self.credentials().await?.into();
        let parameters = v4::SigningParams::builder().identity(&identity).region(&self.region);
        let parameters = parameters.name("s3").time(SystemTime::now()).settings(settings).build();
        let (listed, payload) = (headers.iter().copied(), SignableBody::Bytes(body));
        let signable = SignableRequest::new(method.as_str(), address.as_str(), listed, payload);
        let signed =
            signable.ok().zip(parameters.ok()).and_then(|(it, by)| sign(it, &by.into()).ok());
        let (signature, _) = signed.ok_or_else(unsignable)?.into_parts();

        let mut request = self.http.request(method, address.as_str()).body(body.to_vec());
        for (name, value) in headers.iter().copied().chain(signature.headers()) {
            request = request.header(name, value);
        }
        self.http.send_up_to(request, self.max_bytes + 1).await
    }

    fn address(&self, name: &str) -> Url {
        under(&self.bucket, name.split('/'))
    }
}

#[async_trait]
impl Api for S3 {
    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Fault> {
        let reply = self.call(Method::GET, self.address(name), &[], &[]).await?;
        if reply.status == 404 && xml_code(&reply) == "NoSuchKey" {
            return Ok(None);
        }
        Ok(Some(Versioned::new(object_in(&reply), etag_of(&reply)?)))
    }

    async fn write(
        &self,
        name: &str,
        object: &Object,
        version: Option<&str>,
    ) -> Result<Option<String>, Fault> {
        let headers = [
            ("content-type", &*object.content_type),
            ("cache-control", &object.cache_control),
            version.map_or(("if-none-match", "*"), |version| ("if-match", version)),
        ];
        let reply = self.call(Method::PUT, self.address(name), &headers, &object.bytes).await?;
        match (reply.status, &*xml_code(&reply)) {
            (412, _) | (409, "ConditionalRequestConflict") | (404, "NoSuchKey") => Ok(None),
            _ => etag_of(&reply).map(Some),
        }
    }

    /// It names no version, since many servers with this API refuse a condition here.
    async fn delete(&self, name: &str, _: &str) -> Result<(), Fault> {
        let reply = self.call(Method::DELETE, self.address(name), &[], &[]).await?;
        let is_gone = reply.is_success() || xml_code(&reply) == "NoSuchKey";
        is_gone.then_some(()).ok_or_else(|| xml_fault(&reply))
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Fault> {
        let mut address = self.bucket.clone();
        (address.query_pairs_mut())
            .extend_pairs([("list-type", "2"), ("prefix", prefix)])
            .extend_pairs(page.map(|token| ("continuation-token", token)));
        let reply = self.call(Method::GET, address, &[], &[]).await?;
        xml_listing(&reply, ["Contents", "Key", "NextContinuationToken"])
    }

    async fn version(&self, name: &str) -> Result<Option<String>, Fault> {
        let reply = self.call(Method::HEAD, self.address(name), &[], &[]).await?;
        (reply.status != 404).then(|| etag_of(&reply)).transpose()
    }
}

/// How long before their end credentials are renewed.
const RENEWAL: Duration = Duration::from_secs(300);
