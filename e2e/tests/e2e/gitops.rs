//! The chart and the examples, as Flux, Argo CD and server-side apply see them.

use std::process::Command;

use keywright_e2e::{Cluster, Ports, output, repository};
use serde_json::{Value, json};

use crate::lab::*;

#[test]
fn flux_and_argo_agree_with_each_state() {
    let mut lab = Lab::without_operator();
    let objects = [(KEY_OBJECTS, "api"), (PROFILES, "api"), (PROVIDERS, "software")];
    let shop = lab.namespace("shop");
    shop.apply(&[key_object("api", ES256), profile("api", "keyObjects: [{name: api}]")].concat());
    for (resource, name) in objects {
        assert_has(assert_health(&shop, resource, name, PROGRESSING), "Waiting for");
    }

    lab.start_operator();
    let shop = lab.namespace("shop");
    shop.await_ready(KEY_OBJECTS, "api");
    shop.await_ready(PROFILES, "api");
    for (resource, name) in objects {
        assert_health(&shop, resource, name, HEALTHY);
    }

    shop.patch(KEY_OBJECTS, "api", json!({"spec": {"rotation": {"trigger": "once"}}}));
    shop.await_condition(KEY_OBJECTS, "api", "Ready", "RotationPending");
    assert_health(&shop, KEY_OBJECTS, "api", HEALTHY);

    shop.kubectl(&["create", "configmap", "taken-jwks"], "").unwrap();
    shop.apply(
        &[
            key_object("early", &format!("{ES256}, providerRef: {{name: later}}")),
            profile("early", "keyObjects: [{name: later}]"),
            key_object("brief", &format!("{ES256}, expireAfter: 1s")),
            profile("taken", "keyObjects: [{name: api}]"),
            key_object("doomed", &format!("{ES256}, deletionPolicy: Destroy")),
        ]
        .concat(),
    );
    for (resource, name, condition, reason, health) in [
        (KEY_OBJECTS, "early", "Reconciling", "ProviderNotFound", PROGRESSING),
        (PROFILES, "early", "Reconciling", "KeyNotFound", PROGRESSING),
        (KEY_OBJECTS, "brief", "Stalled", "Expired", FAILED),
        (PROFILES, "taken", "Stalled", "ConfigMapConflict", FAILED),
    ] {
        shop.await_condition(resource, name, condition, reason);
        assert_has(assert_health(&shop, resource, name, health), reason);
    }

    // With no operator, a status that says Ready is about an older spec.
    shop.await_ready(KEY_OBJECTS, "doomed");
    lab.kill_operator();
    let shop = lab.namespace("shop");
    shop.patch(KEY_OBJECTS, "api", json!({"spec": {"suspend": true}}));
    assert_health(&shop, KEY_OBJECTS, "api", PROGRESSING);
    shop.delete(KEY_OBJECTS, "doomed");
    let message = assert_health(&shop, KEY_OBJECTS, "doomed", ["Terminating", "Progressing"]);
    assert_has(message, "deleted");
}

#[test]
fn applying_the_manifests_again_changes_nothing() {
    let lab = Lab::new();
    let shop = lab.namespace("shop");
    let folder = repository().join("examples/gitops/keys");
    let keys = lab.kubectl(&["kustomize", folder.to_str().unwrap()]);
    let first = apply(&lab, &keys);
    shop.await_ready(PROFILES, "checkout");
    assert_settled(&lab, &keys);

    let kid = shop.signing_kid("checkout");
    shop.annotate(
        KEY_OBJECTS,
        "checkout",
        "keywright.dev/rotate-now",
        shop.version("checkout", 1)["id"].take(),
    );
    eventually!(![kid.as_str(), ""].contains(&shop.signing_kid("checkout").as_str()));
    eventually_eq!(shop.version("checkout", 1)["privatePart"], "Destroyed");
    assert_settled(&lab, &keys);
    for (before, after) in first.iter().zip(apply(&lab, &keys)) {
        assert_eq!(before["spec"], after["spec"]);
        assert_eq!(before["metadata"]["generation"], after["metadata"]["generation"]);
    }

    // With a parent's tracking label, Argo CD would prune a child.
    let made =
        lab.kubectl(&["get", "configmaps,secrets", "-A", "-l", "keywright.dev/kind", "-o", "json"]);
    let made: Value = serde_json::from_str(&made).unwrap();
    assert!(items(&made["items"]).len() >= 4, "a ledger, a history and two sets");
    for metadata in items(&made["items"]).iter().map(|object| &object["metadata"]) {
        let marks = ["labels", "annotations"].map(|field| metadata[field].as_object());
        for name in marks.into_iter().flatten().flat_map(|marks| marks.keys()) {
            assert!(
                name.starts_with("keywright.dev/") || name == "app.kubernetes.io/managed-by",
                "{metadata}"
            );
        }
    }

    // The installation's own manifests, once the operator has filled in caBundle.
    let webhook = || {
        let path =
            "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations/keywright";
        lab.cluster.api.get(path).unwrap().ok().unwrap()["webhooks"][0].take()
    };
    let mut expected = webhook();
    lab.kubectl(&["delete", "validatingwebhookconfiguration", "keywright"]);
    let installation = lab.kubectl(&["kustomize", repository().join("deploy").to_str().unwrap()]);
    apply(&lab, &installation);
    eventually!(webhook()["clientConfig"]["caBundle"].is_string());
    assert_settled(&lab, &installation);
    expected["clientConfig"] = webhook()["clientConfig"].take();
    assert_eq!(webhook(), expected, "the chart and `keywright install` differ");
}

#[test]
fn the_chart_grants_what_it_says_and_no_more() {
    let lab = Lab::without_operator();
    let shop = lab.namespace("shop");
    let can = |user: &str, request: &str| {
        let arguments = ["auth", "can-i", "--as", user].into_iter().chain(request.split(' '));
        shop.kubectl(&arguments.collect::<Vec<_>>(), "").is_ok()
    };
    let bind = |role: &str, as_user: &str| {
        let flags =
            [format!("--clusterrole={role}"), format!("--user={role}"), format!("--as={as_user}")];
        shop.kubectl(&["create", "rolebinding", role, &flags[0], &flags[1], &flags[2]], "")
    };
    for role in ["view", "edit", "admin"] {
        bind(role, "").unwrap();
    }
    eventually!(can("admin", "create keyobjects") && can("admin", "create signingprofiles"));
    eventually!(can("view", "list keyobjects") && can("admin", "list keyobjects"));
    bind("keywright-sign", "admin").unwrap();
    let [operator, signer, cli] = ["operator", "signer", "cli"]
        .map(|name| format!("system:serviceaccount:keywright-system:keywright-{name}"));
    eventually!(can("keywright-sign", "create signingprofiles --subresource=sign"));
    for (user, request, allowed) in [
        ("view", "create signingprofiles", false),
        ("edit", "create signingprofiles", true),
        ("edit", "patch keyobjects", false),
        ("admin", "create keyproviders", false),
        ("admin", "create signingprofiles --subresource=sign-payload", false),
        ("keywright-sign", "create signingprofiles --subresource=sign-payload", false),
        (&cli, "create keyobjects --subresource=decrypt", true),
        (&cli, "create keyobjects --subresource=sign", false),
        (&signer, "list secrets", false),
        (&signer, "update secrets -n keywright-system", false),
        (&operator, "get secrets", true),
    ] {
        assert_eq!(can(user, request), allowed, "{user}: {request}");
    }

    let mut helm = lab.cluster.helm().unwrap();
    helm.args(["template", "charts/keywright", "--namespace=keywright-system"])
        .args(["--values=e2e/packaging/all-values.yaml", "--set=importExport=false"])
        // This cluster lacks their CRDs.
        .arg("--set=httpRoute.enabled=false,monitoring.serviceMonitor.enabled=false")
        .arg("--set=monitoring.prometheusRule.enabled=false");
    lab.kubectl(&["delete", "validatingwebhookconfiguration", "keywright"]);
    apply(&lab, &output(&mut helm, "").unwrap());
    for verb in ["get", "list", "watch", "create", "update", "delete"] {
        eventually!(!can(&operator, &format!("{verb} secrets")));
        assert!(can(&operator, &format!("{verb} secrets -n keywright-system")));
    }
}

#[test]
fn helm_installs_upgrades_and_removes_the_chart() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = Cluster::start(folder.path(), &[]).unwrap();
    let kubectl = |line: &str| {
        output(cluster.kubectl().args(line.split(' ')).current_dir(repository()), "").unwrap()
    };
    let helm = |line: &str| {
        output(cluster.helm().unwrap().args(line.split(' ')).args(["-n", "keywright-system"]), "")
            .unwrap()
    };
    kubectl("apply -f deploy/namespace.yaml");
    helm("install keywright charts/keywright");
    kubectl("wait --for=condition=Established --timeout=90s crd --all");

    // With no node, the operator runs here under the chart's ServiceAccount.
    let _operator =
        cluster.start_operator("operator", Ports::free(), &["--default-provider"]).unwrap();
    kubectl("apply -f examples/minimal.yaml");
    kubectl("wait --for=condition=Ready --timeout=90s signingprofile/api");
    let set = kubectl("get configmap api-jwks -o jsonpath={.data}");

    helm(
        "upgrade keywright charts/keywright --set agent.enabled=true,agent.yubikeys=true,networkPolicy.enabled=true",
    );
    kubectl("get daemonset keywright-agent -n keywright-system");
    helm("uninstall keywright");
    for hook in ["validatingadmissionpolicies", "validatingwebhookconfigurations"] {
        assert_eq!(kubectl(&format!("get {hook} -o jsonpath={{.items[*].metadata.name}}")), "");
    }
    assert_eq!(kubectl("get keyobjects -o name").trim(), "keyobject.keywright.dev/api");
    assert_eq!(kubectl("get configmap api-jwks -o jsonpath={.data}"), set);
}

/// Applies as Flux does, and returns the objects as they are then.
fn apply(lab: &Lab, manifests: &str) -> Vec<Value> {
    let arguments =
        ["apply", "--server-side", "--force-conflicts", "--field-manager=git", "-o=json", "-f=-"];
    let list = output(lab.cluster.kubectl().args(arguments), manifests).unwrap();
    items(&serde_json::from_str::<Value>(&list).unwrap()["items"]).to_vec()
}

/// Applying them again changes none of them, and Keywright writes nothing in reply.
#[track_caller]
fn assert_settled(lab: &Lab, manifests: &str) {
    let objects = || {
        let list =
            output(lab.cluster.kubectl().args(["get", "-o=json", "-f=-"]), manifests).unwrap();
        let mut objects = items(&serde_json::from_str::<Value>(&list).unwrap()["items"]).to_vec();
        // If a list's item has a default, 1.30 stores the time of each apply in managedFields.
        if lab.cluster.api.get("/version").unwrap().json()["minor"] == "30" {
            objects
                .iter_mut()
                .for_each(|object| drop(object["metadata"]["resourceVersion"].take()));
        }
        objects
    };
    let writes = lab.settle();
    let before = objects();
    assert!(before.len() >= 3);
    apply(lab, manifests);
    assert_eq!(lab.settle(), writes);
    assert_eq!(objects(), before);
}

/// Asks kstatus and the Lua check about an object, and returns the check's message.
#[track_caller]
fn assert_health(space: &Space<'_>, resource: &str, name: &str, expected: [&str; 2]) -> String {
    let object = space.kubectl(&["get", resource, name, "-o=json"], "").unwrap();
    let checks = repository().join("examples/gitops/argocd/health.yaml");
    let verdict = output(Command::new(gitops_tools().join("health")).arg(checks), &object).unwrap();
    let verdict: Value = serde_json::from_str(&verdict).unwrap();
    assert_eq!([text(&verdict["flux"]), text(&verdict["argo"])], expected, "{object}");
    text(&verdict["message"])
}

const PROVIDERS: &str = "keyproviders";
// What Flux says, and what Argo CD says.
const HEALTHY: [&str; 2] = ["Current", "Healthy"];
const PROGRESSING: [&str; 2] = ["InProgress", "Progressing"];
const FAILED: [&str; 2] = ["Failed", "Degraded"];
