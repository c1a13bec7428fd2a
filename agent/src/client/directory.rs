//! Where the agents are, and on which nodes. It is all the API server's word, and none the agents'.

use std::net::SocketAddr;

use k8s_openapi::api::core::v1::{Node, Pod};
use keywright_crds::rules::Labels;
use keywright_keys::ObjectRef;
use keywright_store::{Cache, Cached, Watch};
use kube::{Api, Client};

#[derive(Default)]
pub(super) struct Directory {
    pods: Cache<AgentPod>,
    nodes: Cache<NodeLabels>,
}

/// An agent's pod, once it runs.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Post {
    pub pod_uid: String,
    pub node: String,
    pub address: SocketAddr,
}

impl Directory {
    pub(super) async fn follow(&self, client: &Client, namespace: &str) {
        let pods = Api::namespaced(client.clone(), namespace);
        tokio::join!(
            self.pods.follow("the agents' pods", pods, Watch::of_labels(AGENTS.into())),
            self.nodes.follow("nodes", Api::all(client.clone()), Watch::default()),
        );
    }

    pub(super) async fn synced(&self) {
        tokio::join!(self.pods.synced(), self.nodes.synced());
    }

    pub(super) fn posts(&self) -> Vec<Post> {
        self.pods.all().iter().filter_map(|pod| pod.0.clone()).collect()
    }

    /// What `read` makes of a node's labels, if the node exists.
    pub(super) fn node<T>(&self, name: &str, read: impl FnOnce(&Labels) -> T) -> Option<T> {
        self.nodes.get(&ObjectRef::cluster(name)).map(|node| read(&node.0))
    }
}

struct AgentPod(Option<Post>);

impl Cached for AgentPod {
    type Raw = Pod;

    fn read(pod: Pod, _: Option<&Self>) -> Self {
        let post = || {
            let (spec, status) = (pod.spec?, pod.status?);
            let mut ports = spec.containers.iter().flat_map(|it| it.ports.iter().flatten());
            let port = ports.find(|port| port.name.as_deref() == Some(PORT))?.container_port;
            let address = SocketAddr::new(status.pod_ip?.parse().ok()?, port.try_into().ok()?);
            let has_ended = matches!(status.phase.as_deref(), Some("Failed" | "Succeeded"));
            (!has_ended).then_some(Post {
                pod_uid: pod.metadata.uid?,
                node: spec.node_name?,
                address,
            })
        };
        Self(post())
    }
}

struct NodeLabels(Labels);

impl Cached for NodeLabels {
    type Raw = Node;

    fn read(node: Node, _: Option<&Self>) -> Self {
        Self(node.metadata.labels.unwrap_or_default())
    }
}

const AGENTS: &str = "app.kubernetes.io/name=keywright,app.kubernetes.io/component=agent";
const PORT: &str = "agent";
