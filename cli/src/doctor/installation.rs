//! Whether what installation sets up is there and works.

use k8s_openapi::{
    api::{
        admissionregistration::v1::ValidatingWebhookConfiguration,
        authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
        coordination::v1::Lease,
        core::v1::ServiceAccount,
    },
    apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
};
use keywright_crds::{SigningProfileSpec, names};
use keywright_keys::{Duration, Timestamp};
use keywright_store::{Error, Spec, World, api};
use kube::{Api, ResourceExt, api::PostParams};
use serde_json::{Value, json};

use super::{Finding, Findings};

const REINSTALL: &str =
    "run helm upgrade --install with this release's chart, or outside the chart: keywright install";

pub(super) async fn definitions(world: &World) -> Findings {
    let mut findings = Vec::new();
    for ours in keywright_crds::definitions() {
        let name = ours.name_any();
        let found =
            api::find(Api::<CustomResourceDefinition>::all(world.client.clone()).get(&name))
                .await?;
        let schema = |definition: &CustomResourceDefinition| {
            json!(definition.spec.versions)[0]["schema"]["openAPIV3Schema"].take()
        };
        let problem = match found {
            None => Some(format!("{name} is missing")),
            Some(theirs) => lacking(&schema(&ours), &schema(&theirs)).map(|field| {
                format!("{name} is older than this program: it lacks {}", &field[1..])
            }),
        };
        findings.extend(problem.map(|problem| Finding::new(problem, REINSTALL)));
    }
    Ok(findings)
}

/// The path of a field that only `ours` has. The API server would drop it in silence.
fn lacking(ours: &Value, theirs: &Value) -> Option<String> {
    let mut fields = ours["properties"].as_object().into_iter().flatten();
    let field = fields.find_map(|(name, schema)| match theirs["properties"].get(name) {
        Some(other) => lacking(schema, other).map(|rest| format!(".{name}{rest}")),
        None => Some(format!(".{name}")),
    });
    field.or_else(|| lacking(ours.get("items")?, &theirs["items"]))
}

pub(super) async fn leader(world: &World) -> Findings {
    let lease = api::find(
        Api::<Lease>::namespaced(world.client.clone(), &world.namespace).get(names::LEASE),
    )
    .await?;
    let is_held = lease.and_then(|lease| lease.spec).is_some_and(|spec| {
        let length =
            Duration::seconds(spec.lease_duration_seconds.unwrap_or(0).unsigned_abs().into());
        spec.holder_identity.is_some_and(|holder| !holder.is_empty())
            && spec.renew_time.is_some_and(|renewed| renewed.0 + length > Timestamp::now())
    });
    let fix = format!(
        "see why with: kubectl get pods,events -n {}; if it runs elsewhere, pass \
         --operator-namespace",
        world.namespace
    );
    Ok((!is_held)
        .then(|| Finding::new("no operator holds the Lease, so nothing rotates", fix))
        .into_iter()
        .collect())
}

pub(super) async fn webhook(world: &World) -> Findings {
    let found = api::find(
        Api::<ValidatingWebhookConfiguration>::all(world.client.clone()).get(names::WEBHOOK),
    )
    .await?;
    let Some(configuration) = found else {
        return Ok(vec![Finding::new(
            "the ValidatingWebhookConfiguration keywright is missing",
            REINSTALL,
        )]);
    };
    if configuration
        .webhooks
        .iter()
        .flatten()
        .any(|webhook| webhook.client_config.ca_bundle.is_none())
    {
        return Ok(vec![Finding::new(
            "its caBundle is blank",
            "start the operator, which fills it in, and keep caBundle out of Git",
        )]);
    }
    // Only the webhook refuses this, and a dry run stores nothing.
    let spec =
        json!({"keyObjects": [{"name": "probe"}], "compliance": "pq", "algorithms": ["ES256"]});
    let probe = serde_json::from_value(
        json!({"apiVersion": "keywright.dev/v1", "kind": "SigningProfile", "metadata": {"generateName": "doctor-"}, "spec": spec}),
    )?;
    match api::call(
        SigningProfileSpec::api(&world.client, &world.namespace)
            .create(&PostParams { dry_run: true, field_manager: None }, &probe),
    )
    .await
    {
        Err(Error::Refused { message, .. }) if message.contains("InvalidSpec") => Ok(Vec::new()),
        Err(error) => Err(error.into()),
        Ok(_) => {
            let fix = "start the operator, and let the API server reach its port 9443 through any NetworkPolicy or firewall";
            Ok(vec![Finding::new(
                "the API server does not reach the webhook, so rules across objects show only \
                 in status",
                fix,
            )])
        }
    }
}

pub(super) async fn authority(world: &World) -> Findings {
    let fix = format!(
        "put another authority in the Secret {}, or delete it so that the operator makes one",
        names::CA
    );
    let problem = keywright_serve::Authority::check(world).await?;
    Ok(problem.map(|problem| Finding::new(problem.message, fix)).into_iter().collect())
}

/// Where, on what, and which verbs.
type Right = (Place, &'static str, &'static str);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Everywhere,
    Home,
    /// One object at home.
    Named(&'static str),
}

const BOTH: &[Right] = &[
    (Place::Everywhere, "keyproviders.keywright.dev", "list watch"),
    (Place::Everywhere, "keyobjects.keywright.dev", "list watch"),
    (Place::Everywhere, "signingprofiles.keywright.dev", "list watch"),
    (Place::Everywhere, "namespaces", "list watch"),
    (Place::Home, "secrets", "list watch"),
];
const OPERATOR: &[Right] = &[
    (Place::Everywhere, "keyobjects.keywright.dev", "get patch"),
    (Place::Everywhere, "signingprofiles.keywright.dev", "get patch"),
    (Place::Everywhere, "jwksstores.keywright.dev", "list watch patch"),
    (Place::Everywhere, "jwksstores/status.keywright.dev", "patch"),
    (Place::Everywhere, "keypolicies.keywright.dev", "list watch"),
    (Place::Everywhere, "keypolicies/status.keywright.dev", "patch"),
    (Place::Everywhere, "keyproviders/status.keywright.dev", "patch"),
    (Place::Everywhere, "keyobjects/status.keywright.dev", "patch"),
    (Place::Everywhere, "signingprofiles/status.keywright.dev", "patch"),
    (Place::Everywhere, "namespaces", "get"),
    (Place::Everywhere, "configmaps", "get list watch create update delete"),
    (Place::Everywhere, "events.events.k8s.io", "create"),
    (Place::Home, "secrets", "get create update delete"),
    (Place::Home, "leases.coordination.k8s.io", "create"),
];
const SIGNER: &[Right] = &[
    (Place::Everywhere, "tokenreviews.authentication.k8s.io", "create"),
    (Place::Everywhere, "subjectaccessreviews.authorization.k8s.io", "create"),
    (Place::Named(names::LOGINS), "leases.coordination.k8s.io", "get create update"),
];
const AGENT_CALLER: &[Right] = &[
    (Place::Everywhere, "nodes", "list watch"),
    (Place::Everywhere, "tokenreviews.authentication.k8s.io", "create"),
    (Place::Home, "pods", "list watch"),
    (Place::Named(names::PIN_ATTEMPTS), "secrets", "get update"),
];
const AGENT_OPERATOR: &[Right] =
    &[(Place::Named(names::OPERATOR), "serviceaccounts/token", "create")];

pub(super) async fn rights(world: &World, operator: &str, signer: &str) -> Findings {
    let mut findings = Vec::new();
    let for_agents = if has_account(world, names::AGENT).await? { AGENT_CALLER } else { &[] };
    for (account, rights, flag) in
        [(operator, OPERATOR, "--operator-account"), (signer, SIGNER, "--signer-account")]
    {
        if !has_account(world, account).await? {
            findings.push(Finding::new(
                format!("there is no ServiceAccount {}/{account}", world.namespace),
                format!("install the chart, or name yours with {flag}"),
            ));
            continue;
        }
        let mut denied = Vec::new();
        let own = if account == operator && !for_agents.is_empty() { AGENT_OPERATOR } else { &[] };
        let further = for_agents.iter().chain(own).filter(|right| !rights.contains(right));
        for (place, what, verbs) in BOTH.iter().chain(rights).chain(further) {
            for verb in verbs.split(' ') {
                if !may(world, account, *place, what, verb).await? {
                    denied.push(format!("{verb} {what}"));
                }
            }
        }
        if !denied.is_empty() {
            findings.push(Finding::new(
                format!("{account} may not {}", denied.join(", ")),
                "restore its roles and bindings with helm upgrade, or apply deploy/rbac.yaml",
            ));
        }
    }
    Ok(findings)
}

async fn has_account(world: &World, name: &str) -> anyhow::Result<bool> {
    let accounts = Api::<ServiceAccount>::namespaced(world.client.clone(), &world.namespace);
    Ok(api::find(accounts.get_metadata(name)).await?.is_some())
}

async fn may(
    world: &World,
    account: &str,
    place: Place,
    what: &str,
    verb: &str,
) -> anyhow::Result<bool> {
    let (resource, group) = what.split_once('.').unwrap_or((what, ""));
    let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
    let attributes = ResourceAttributes {
        namespace: (!matches!(place, Place::Everywhere)).then(|| world.namespace.clone()),
        name: if let Place::Named(name) = place { Some(name.into()) } else { None },
        group: Some(group.into()),
        resource: Some(resource.into()),
        subresource: Some(subresource.into()),
        verb: Some(verb.into()),
        ..Default::default()
    };
    let groups = vec![
        "system:authenticated".into(),
        "system:serviceaccounts".into(),
        format!("system:serviceaccounts:{}", world.namespace),
    ];
    let user = Some(format!("system:serviceaccount:{}:{account}", world.namespace));
    let spec = SubjectAccessReviewSpec {
        user,
        groups: Some(groups),
        resource_attributes: Some(attributes),
        ..Default::default()
    };
    let reviews: Api<SubjectAccessReview> = Api::all(world.client.clone());
    let review = api::call(
        reviews.create(&PostParams::default(), &SubjectAccessReview { spec, ..Default::default() }),
    )
    .await?;
    Ok(review.status.is_some_and(|status| status.allowed))
}
