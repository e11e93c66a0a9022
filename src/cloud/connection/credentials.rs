//! Who a Cloud is: an owner with a root, or a guest.

use std::rc::Rc;

use crate::{
    Result,
    error::{ensure, error},
    format::Signer,
    keys::Root,
    protocol::handshake::{MAX_TOKEN_LEN, Nonce, Role},
};

pub struct Owner {
    pub root: Root,
    pub account: Signer,
}

pub struct Credentials {
    owner: Option<Owner>,
    token: Option<String>,
}

impl Credentials {
    pub fn new(root: Option<Root>, token: Option<String>) -> Result<Rc<Self>> {
        let length = token.as_ref().map_or(0, String::len);
        ensure!(length <= MAX_TOKEN_LEN, Invalid, "an upload token has at most {MAX_TOKEN_LEN} bytes, not {length}");
        Ok(Rc::new(Self { owner: root.map(|root| Owner { account: root.account(), root }), token }))
    }

    pub fn owner(&self) -> Result<&Owner> {
        self.owner
            .as_ref()
            .ok_or_else(|| error!(Denied, "only an owner can do this: connect with the root, or use a grant"))
    }

    /// What it says in a handshake.
    pub fn role(&self, nonce: &Nonce) -> Role {
        self.owner.as_ref().map_or(Role::Guest, |owner| Role::account(&owner.account, self.token.clone(), nonce))
    }
}
