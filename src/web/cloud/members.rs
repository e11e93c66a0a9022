//! The bindings of shared drives, and of locked roots.

use std::{rc::Rc, time::Duration};

use js_sys::Promise;
use wasm_bindgen::prelude::*;
use zeroize::Zeroizing;

use super::{
    CloudHandle, cancellable,
    drive::{DriveHandle, array, time},
    password::Password,
    root_of,
};
use crate::{
    Result,
    cloud::{
        Cloud,
        members::{DriveInfo, InvitationInfo, InviteOptions, MemberInfo, SharedDrive},
    },
    error::error,
    format::{PublicKey, pointer::DriveId, roster::Role, text::DRIVE},
    host::random,
    keys::{InvitationLink, LockedRoot, RootKey},
    web::{field, number, object, text, to_js},
};

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = "
export type RawRole = 'read' | 'write' | 'admin'
export interface RawMember { id: string; name: string; role: RawRole }
export interface RawInvitation { id: string; author: string; role: RawRole; uses: number; expires?: number; link?: string }";

const ROLES: [(Role, &str); 3] = [(Role::Read, "read"), (Role::Write, "write"), (Role::Admin, "admin")];

fn role_to_js(role: Role) -> JsValue {
    ROLES[role as usize].1.into()
}

fn role_of(name: &str) -> Result<Role> {
    let found = ROLES.iter().find(|(_, known)| *known == name);
    found.map(|(role, _)| *role).ok_or_else(|| error!(Invalid, "role must be \"admin\", \"write\" or \"read\""))
}

fn member_of(id: &str) -> Result<PublicKey> {
    id.parse().map_err(|_| error!(Invalid, "this is not a member's id: `members` gives those"))
}

fn drive_of(id: &str) -> Result<DriveId> {
    let drive = DRIVE.decode(id)?[..].try_into().ok().map(DriveId).filter(|drive| drive.is_shared());
    drive.ok_or_else(|| error!(Invalid, "the drive's id is malformed"))
}

fn opened(cloud: Rc<Cloud>, shared: SharedDrive) -> JsValue {
    SharedHandle { cloud, shared: Rc::new(shared) }.into()
}

#[wasm_bindgen]
impl CloudHandle {
    /// See [`Cloud::create_drive`].
    #[wasm_bindgen(js_name = createDrive, unchecked_return_type = "Promise<SharedHandle>")]
    pub fn create_drive(&self, name: String, member_name: String, cancel: Promise) -> Promise {
        let cloud = self.cloud.clone();
        cancellable(cancel, async move { Ok(opened(cloud.clone(), cloud.create_drive(&name, &member_name).await?)) })
    }

    /// See [`Cloud::join`].
    #[wasm_bindgen(unchecked_return_type = "Promise<SharedHandle>")]
    pub fn join(&self, link: String, name: String, cancel: Promise) -> Promise {
        let (cloud, link) = (self.cloud.clone(), Zeroizing::new(link));
        cancellable(cancel, async move {
            Ok(opened(cloud.clone(), cloud.join(&InvitationLink::find_in(&link)?, &name).await?))
        })
    }

    /// See [`Cloud::open_drive`].
    #[wasm_bindgen(js_name = openDrive, unchecked_return_type = "Promise<SharedHandle>")]
    pub fn open_drive(&self, id: String, cancel: Promise) -> Promise {
        let cloud = self.cloud.clone();
        cancellable(cancel, async move { Ok(opened(cloud.clone(), cloud.open_drive(drive_of(&id)?).await?)) })
    }

    /// See [`Cloud::drives`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawMember[]>")]
    pub fn drives(&self, cancel: Promise) -> Promise {
        let cloud = self.cloud.clone();
        let describe = |DriveInfo { id, name, role }| {
            object(&[("id", DRIVE.encode(&id.0).into()), ("name", name.into()), ("role", role_to_js(role))]).into()
        };
        cancellable(cancel, async move { Ok(array(cloud.drives().await?, describe).await) })
    }
}

/// A [`SharedDrive`].
#[wasm_bindgen]
pub struct SharedHandle {
    cloud: Rc<Cloud>,
    shared: Rc<SharedDrive>,
}

#[wasm_bindgen]
impl SharedHandle {
    /// See [`SharedDrive::drive`].
    pub fn drive(&self) -> DriveHandle {
        DriveHandle::new(self.cloud.clone(), self.shared.drive.clone())
    }

    /// The drive's id, as text.
    pub fn id(&self) -> String {
        DRIVE.encode(&self.shared.drive.id().0)
    }

    /// See [`SharedDrive::name`].
    pub fn name(&self) -> String {
        self.shared.name.clone()
    }

    /// See [`SharedDrive::member`].
    pub fn member(&self) -> String {
        self.shared.member().to_string()
    }

    /// See [`SharedDrive::role`].
    #[wasm_bindgen(unchecked_return_type = "RawRole | undefined")]
    pub fn role(&self) -> JsValue {
        self.shared.role().map(role_to_js).unwrap_or_default()
    }

    /// See [`SharedDrive::is_contested`].
    #[wasm_bindgen(js_name = isContested)]
    pub fn is_contested(&self) -> bool {
        self.shared.is_contested()
    }

    /// See [`SharedDrive::members`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawMember[]>")]
    pub fn members(&self, cancel: Promise) -> Promise {
        let describe = |MemberInfo { id, name, role }| {
            object(&[("id", id.to_string().into()), ("name", name.into()), ("role", role_to_js(role))]).into()
        };
        self.with(cancel, async move |shared| Ok(array(shared.members().await?, describe).await))
    }

    /// See [`SharedDrive::invite`].
    #[wasm_bindgen(unchecked_return_type = "Promise<string>")]
    pub fn invite(&self, options: JsValue, cancel: Promise) -> Promise {
        self.with(cancel, async move |shared| {
            let options = InviteOptions {
                role: role_of(&text(&options, "role").unwrap_or_default())?,
                expires: number(&options, "expires"),
                lasts: number(&options, "lasts").map(Duration::from_millis),
                uses: number(&options, "uses").unwrap_or(1),
                viewer: text(&options, "viewer").unwrap_or_default(),
            };
            Ok(shared.invite(options).await?.into())
        })
    }

    /// See [`SharedDrive::invitations`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawInvitation[]>")]
    pub fn invitations(&self, cancel: Promise) -> Promise {
        let describe = |InvitationInfo { id, author, role, expires, uses, link }| {
            let fields = [
                ("id", id.to_string().into()),
                ("author", author.to_string().into()),
                ("role", role_to_js(role)),
                ("uses", uses.into()),
                ("expires", time(expires)),
                ("link", link.into()),
            ];
            object(&fields).into()
        };
        self.with(cancel, async move |shared| Ok(array(shared.invitations().await?, describe).await))
    }

    /// See [`SharedDrive::uninvite`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn uninvite(&self, invitation: String, cancel: Promise) -> Promise {
        self.with(cancel, async move |shared| to_js(&shared.uninvite(&invitation).await?))
    }

    /// See [`SharedDrive::set_role`].
    #[wasm_bindgen(js_name = setRole, unchecked_return_type = "Promise<void>")]
    pub fn set_role(&self, member: String, role: String, cancel: Promise) -> Promise {
        self.with(cancel, async move |shared| to_js(&shared.set_role(member_of(&member)?, role_of(&role)?).await?))
    }

    /// See [`SharedDrive::remove`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn remove(&self, member: String, cancel: Promise) -> Promise {
        self.with(cancel, async move |shared| to_js(&shared.remove(member_of(&member)?).await?))
    }

    /// See [`SharedDrive::leave`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn leave(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |shared| to_js(&shared.leave().await?))
    }

    /// See [`SharedDrive::destroy`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn destroy(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |shared| to_js(&shared.destroy().await?))
    }
}

impl SharedHandle {
    fn with(&self, cancel: Promise, work: impl AsyncFnOnce(Rc<SharedDrive>) -> Result<JsValue> + 'static) -> Promise {
        cancellable(cancel, work(self.shared.clone()))
    }
}

/// From `{ password, stretch }` or `{ key }`.
async fn root_key(options: &JsValue, salt: [u8; 16]) -> Result<RootKey> {
    match Password::of(options, Some(salt)).await? {
        Some(password) => Ok(RootKey::Password(password.stretched)),
        None => {
            Ok(RootKey::Root(root_of(&field(options, "key").unwrap_or_default()).map_err(|error| error.at("key"))?))
        }
    }
}

/// See [`LockedRoot::lock`].
#[wasm_bindgen(js_name = lockRoot, unchecked_return_type = "Promise<string>")]
pub fn lock_root(root: JsValue, options: JsValue, cancel: Promise) -> Promise {
    cancellable(cancel, async move {
        let (root, salt) = (root_of(&root)?, random()?);
        Ok(LockedRoot::lock(&root, &root_key(&options, salt).await?, salt).await?.into())
    })
}

/// See [`LockedRoot::unlock`].
#[wasm_bindgen(js_name = unlockRoot, unchecked_return_type = "Promise<string>")]
pub fn unlock_root(locked: String, options: JsValue, cancel: Promise) -> Promise {
    cancellable(cancel, async move {
        let locked = LockedRoot::parse(&locked)?;
        Ok(locked.unlock(&root_key(&options, locked.salt).await?).await?.print().into())
    })
}
