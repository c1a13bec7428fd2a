//! Azure Blob Storage, with a token of Microsoft Entra.

use std::sync::Arc;

use async_trait::async_trait;
use azure_core::credentials::TokenCredential;
use http::Method;
use keywright_crds::AzureBlobSettings;
use keywright_keys::Problem;
use reqwest::Url;

use super::{
    Listing, Object,
    rest::{Api, etag_of, object_in, under, xml_code, xml_fault, xml_listing},
};
use crate::{
    Versioned,
    azurekv::client::{client_options, credential},
    remote::{Fault, Http, Reply, url},
    settings::Secret,
};

pub(super) struct AzureBlob {
    http: Http,
    max_bytes: usize,
    container: Url,
    credential: Arc<dyn TokenCredential>,
}

impl AzureBlob {
    pub(super) fn new(
        block: &AzureBlobSettings,
        secret: &Secret,
        max_bytes: usize,
    ) -> Result<Self, Problem> {
        let usual = format!("https://{}.blob.core.windows.net", block.account);
        let account = url(block.endpoint.as_ref().unwrap_or(&usual), "spec.azureBlob.endpoint")?;
        let http = Http::new(block.ca_bundle.as_deref())?;
        let options = client_options(&http, block.authority_host.clone());
        Ok(Self {
            max_bytes,
            container: under(&account, [&*block.container]),
            credential: credential(&block.auth, secret, options)?,
            http,
        })
    }

    async fn call(
        &self,
        method: Method,
        address: Url,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, Fault> {
        let login = self.credential.get_token(&[SCOPE], None).await?;
        let mut request = self.http.request(method, address.as_str()).body(body.to_vec());
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.bearer_auth(login.token.secret()).header("x-ms-version", API_VERSION);
        self.http.send_up_to(request, self.max_bytes + 1).await
    }

    fn address(&self, name: &str) -> Url {
        under(&self.container, name.split('/'))
    }
}

#[async_trait]
impl Api for AzureBlob {
    async fn read(&self, name: &str) -> Result<Option<Versioned<Object>>, Fault> {
        let reply = self.call(Method::GET, self.address(name), &[], &[]).await?;
        (!is_absent(&reply))
            .then(|| Ok(Versioned::new(object_in(&reply), etag_of(&reply)?)))
            .transpose()
    }

    async fn write(
        &self,
        name: &str,
        object: &Object,
        version: Option<&str>,
    ) -> Result<Option<String>, Fault> {
        let headers = [
            ("x-ms-blob-type", "BlockBlob"),
            ("x-ms-blob-content-type", &object.content_type),
            ("x-ms-blob-cache-control", &object.cache_control),
            version.map_or(("if-none-match", "*"), |version| ("if-match", version)),
        ];
        let reply = self.call(Method::PUT, self.address(name), &headers, &object.bytes).await?;
        match &*xml_code(&reply) {
            "ConditionNotMet" | "BlobAlreadyExists" | "BlobNotFound" => Ok(None),
            _ => etag_of(&reply).map(Some),
        }
    }

    async fn delete(&self, name: &str, version: &str) -> Result<(), Fault> {
        let reply =
            self.call(Method::DELETE, self.address(name), &[("if-match", version)], &[]).await?;
        // An absent blob fails the condition too.
        let is_gone = reply.is_success()
            || is_absent(&reply)
            || reply.status == 412 && self.version(name).await?.is_none();
        is_gone.then_some(()).ok_or_else(|| xml_fault(&reply))
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Listing, Fault> {
        let mut address = self.container.clone();
        (address.query_pairs_mut())
            .extend_pairs([("restype", "container"), ("comp", "list"), ("maxresults", "4000")])
            .extend_pairs(Some(("prefix", prefix)).filter(|_| !prefix.is_empty()))
            .extend_pairs(page.map(|marker| ("marker", marker)));
        let reply = self.call(Method::GET, address, &[], &[]).await?;
        xml_listing(&reply, ["Blob", "Name", "NextMarker"])
    }

    async fn version(&self, name: &str) -> Result<Option<String>, Fault> {
        let reply = self.call(Method::HEAD, self.address(name), &[], &[]).await?;
        (!is_absent(&reply)).then(|| etag_of(&reply)).transpose()
    }
}

fn is_absent(reply: &Reply) -> bool {
    reply.status == 404 && xml_code(reply) == "BlobNotFound"
}

const SCOPE: &str = "https://storage.azure.com/.default";
const API_VERSION: &str = "2023-11-03";
