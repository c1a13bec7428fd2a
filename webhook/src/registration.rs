//! The ValidatingWebhookConfiguration.

use std::sync::Arc;

use k8s_openapi::{
    ByteString,
    api::admissionregistration::v1::{
        MatchCondition, RuleWithOperations, ValidatingWebhook, ValidatingWebhookConfiguration,
        WebhookClientConfig,
    },
};
use keywright_crds::names;
use keywright_keys::ObjectRef;
use keywright_serve::Authority;
use keywright_store::{Cache, Cached, Error, Watch, api};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};
use tokio::sync::Notify;

/// The configuration for a webhook at this URL. The operator fills in `caBundle`.
pub fn configuration(url: &str) -> ValidatingWebhookConfiguration {
    let strings = |items: &[&str]| Some(items.iter().map(ToString::to_string).collect());
    let webhook = ValidatingWebhook {
        name: format!("validate.{}", names::GROUP),
        admission_review_versions: vec!["v1".into()],
        client_config: WebhookClientConfig {
            url: Some(format!("{}{}", url.trim_end_matches('/'), crate::PATH)),
            ..Default::default()
        },
        rules: Some(vec![
            RuleWithOperations {
                api_groups: strings(&[names::GROUP]),
                api_versions: strings(&["v1"]),
                operations: strings(&["CREATE", "UPDATE"]),
                resources: strings(&[
                    "jwksstores",
                    "keyobjects",
                    "keypolicies",
                    "keyproviders",
                    "signingprofiles",
                ]),
                scope: None,
            },
            RuleWithOperations {
                api_groups: strings(&[names::GROUP]),
                api_versions: strings(&["v1"]),
                operations: strings(&["DELETE"]),
                resources: strings(&["keyproviders"]),
                scope: None,
            },
        ]),
        match_conditions: Some(vec![MatchCondition {
            name: "changes-the-spec".into(),
            expression: CHANGES_THE_SPEC.into(),
        }]),
        // The controllers apply the same rules, so an operator that is down blocks nobody.
        failure_policy: Some("Ignore".into()),
        side_effects: "None".into(),
        timeout_seconds: Some(5),
        ..Default::default()
    };
    let metadata = ObjectMeta { name: Some(names::WEBHOOK.into()), ..ObjectMeta::default() };
    ValidatingWebhookConfiguration { metadata, webhooks: Some(vec![webhook]) }
}

/// Keeps `caBundle` equal to the authority's certificate, for as long as it is polled.
pub async fn keep_ca_bundle(client: Client, authority: Arc<Authority>) {
    let configurations: Api<ValidatingWebhookConfiguration> = Api::all(client);
    let (cache, notices) = (Cache::<Registered>::default(), Arc::new(Notify::new()));
    let notify = notices.clone();
    cache.listen(move |_, _| notify.notify_one());
    let repair = || async {
        let root = authority.root().borrow().clone();
        let Some((root, current)) = root.zip(cache.get(&ObjectRef::cluster(names::WEBHOOK))) else {
            return Ok(());
        };
        let mut wanted = current.0.clone();
        for webhook in wanted.webhooks.iter_mut().flatten() {
            webhook.client_config.ca_bundle =
                Some(ByteString(root.certificate_pem.clone().into_bytes()));
        }
        if wanted != current.0 {
            let params =
                PostParams { field_manager: Some("keywright-ca".into()), ..PostParams::default() };
            cache.put(api::call(configurations.replace(names::WEBHOOK, &params, &wanted)).await?);
            tracing::info!("set the webhook's caBundle");
        }
        Ok::<(), Error>(())
    };
    let new_roots = async {
        let mut root = authority.root();
        while root.changed().await.is_ok() {
            notices.notify_one();
        }
    };
    let config = Watch::of_name(names::WEBHOOK);
    tokio::join!(
        cache.follow("the webhook's configuration", configurations.clone(), config),
        new_roots,
        keywright_serve::keep("caBundle", &notices, repair)
    );
}

struct Registered(ValidatingWebhookConfiguration);

impl Cached for Registered {
    type Raw = ValidatingWebhookConfiguration;

    fn read(raw: Self::Raw, _: Option<&Self>) -> Self {
        Self(raw)
    }
}

/// Finalizers, annotations and revocations do not even wait for a webhook that hangs.
const CHANGES_THE_SPEC: &str = "request.operation != 'UPDATE' || !has(object.metadata.deletionTimestamp) \
    && object.spec != oldObject.spec && object.spec.?revoke.orValue([]) == oldObject.spec.?revoke.orValue([])";
