//! `account`, for an administrator; `login` and `logout`, for a caller outside the cluster.

pub(crate) mod login;
mod password;
pub(crate) mod session;

use anyhow::{Context, bail};
use clap::{Args, Subcommand};
use k8s_openapi::api::core::v1::Secret;
use keywright_keys::{FormatError, ObjectRef, Timestamp};
use keywright_store::{Account, Cache, Error, StoredAccount, Watch, api};
use kube::{
    Api,
    api::{DeleteParams, PostParams, Preconditions},
};
use serde_json::json;

use self::password::Source;
use crate::{
    Connection, Exit, backup,
    output::{self, Output, say},
};

#[derive(Subcommand)]
pub enum Action {
    /// Make an account. Only a verifier of its password is stored
    Create(WithPassword),
    /// List the accounts
    List(List),
    /// Change an account's password, which ends its tokens
    Passwd(WithPassword),
    /// Delete an account, which ends its tokens
    Delete(Delete),
}

#[derive(Args)]
pub struct WithPassword {
    /// The account, which RBAC sees as the user keywright:NAME
    #[arg(value_parser = name)]
    name: String,
    #[command(flatten)]
    password: Source,
}

#[derive(Args)]
pub struct List {
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Delete {
    /// The account
    #[arg(value_parser = name)]
    name: String,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

pub(crate) async fn run(connection: &Connection, action: Action) -> anyhow::Result<Exit> {
    let accounts = Accounts::read(connection).await?;
    match action {
        Action::Create(options) => accounts.create(options).await,
        Action::List(options) => accounts.list(options.output),
        Action::Passwd(options) => accounts.passwd(options).await,
        Action::Delete(options) => accounts.delete(options).await,
    }
}

struct Accounts<'a> {
    namespace: &'a str,
    secrets: Api<Secret>,
    stored: Cache<StoredAccount>,
}

impl<'a> Accounts<'a> {
    async fn read(connection: &'a Connection) -> anyhow::Result<Self> {
        let namespace = &connection.operator_namespace;
        let secrets = Api::namespaced(connection.client().await?, namespace);
        let stored = Cache::default();
        match stored.load(&secrets, &Watch::of_records(Account::KIND)).await {
            Err(error @ Error::Refused { code: 403, .. }) => {
                Err(error).context("this takes a cluster administrator")
            }
            loaded => Ok(loaded.map(|_| Self { namespace, secrets, stored })?),
        }
    }

    async fn create(&self, WithPassword { name, password }: WithPassword) -> anyhow::Result<Exit> {
        let place = self.place(&name);
        if self.stored.get(&place).is_some() {
            bail!(
                "the account {name} exists; `keywright account passwd {name}` changes its password"
            );
        }
        let secret = Account::new(&password.choose()?, api::now()).secret(&place);
        match api::call(self.secrets.create(&PostParams::default(), &secret)).await {
            Err(Error::Conflict) => bail!("the Secret {place} exists; choose another name"),
            Err(error) if error.is_not_found() => {
                bail!("{error}; install Keywright, or set KEYWRIGHT_NAMESPACE")
            }
            created => created?,
        };
        say(format!(
            "The account {name} is made. It may do nothing until it is given a role, such as:\n  \
             kubectl -n NAMESPACE create rolebinding {name}-sign --clusterrole keywright-sign --user {}",
            Account::user(&name)
        ))?;
        Ok(Exit::Yes)
    }

    fn list(&self, output: Output) -> anyhow::Result<Exit> {
        let (mut items, mut rows) = (Vec::new(), Vec::new());
        for stored in self.stored.all() {
            let Some(name) = &stored.name else { continue };
            let changed_at = stored.record.as_ref().map(|account| account.changed_at);
            let problem = changed_at.err().map(ToString::to_string);
            let age = changed_at.map_or_else(
                |fault| format!("unreadable: {fault}"),
                |at| output::relative(at, Timestamp::now()),
            );
            items.push(json!({"name": name, "user": Account::user(name), "passwordChangedAt": changed_at.ok(), "problem": problem}));
            rows.push(vec![name.clone(), Account::user(name), age]);
        }
        output.print(&items, output::table(&["NAME", "USER", "PASSWORD SET"], &rows))?;
        Ok(Exit::Yes)
    }

    async fn passwd(&self, WithPassword { name, password }: WithPassword) -> anyhow::Result<Exit> {
        let (place, stored) = (self.place(&name), self.find(&name)?);
        if let Err(fault @ FormatError::Newer { .. }) = &stored.record {
            bail!("the account {name} cannot be changed: {fault}");
        }
        let mut secret = Account::new(&password.choose()?, api::now()).secret(&place);
        secret.metadata.resource_version.clone_from(&stored.resource_version);
        api::call(self.secrets.replace(&place.name, &PostParams::default(), &secret)).await?;
        say(format!("The password of {name} is changed, and its tokens have ended."))?;
        Ok(Exit::Yes)
    }

    async fn delete(&self, Delete { name, yes }: Delete) -> anyhow::Result<Exit> {
        let (place, stored) = (self.place(&name), self.find(&name)?);
        let uid = Some(stored.uid.clone());
        if !output::confirm(&format!("Delete the account {name}?"), yes)? {
            return Ok(Exit::No);
        }
        let same =
            DeleteParams::default().preconditions(Preconditions { uid, resource_version: None });
        api::call(self.secrets.delete(&place.name, &same)).await?;
        // The clock that set its password may have been ahead of this one.
        let at = stored.record.iter().map(|account| account.changed_at).fold(api::now(), Ord::max);
        backup::note_deletion(&self.secrets, &place, at).await.with_context(|| {
            format!("the account {name} is deleted, but an older backup may bring it back")
        })?;
        say(format!(
            "The account {name} is deleted, and its tokens have ended. Remove {} from RoleBindings, \
             or the next account of that name gets its rights.",
            Account::user(&name)
        ))?;
        Ok(Exit::Yes)
    }

    fn find(&self, name: &str) -> anyhow::Result<std::sync::Arc<StoredAccount>> {
        let stored = self.stored.get(&self.place(name));
        stored.with_context(|| format!("there is no account {name}; see `keywright account list`"))
    }

    fn place(&self, name: &str) -> ObjectRef {
        Account::place(self.namespace, name)
    }
}

fn name(text: &str) -> Result<String, String> {
    Account::check_name(text).map(|()| text.to_owned())
}
