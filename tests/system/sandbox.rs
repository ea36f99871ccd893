//! Runs a program as a container or a hardened service would: as a user who is not root, on a
//! read-only root that has this machine's programs and only the files that it is given.

use crate::process::Process;
use crate::tool;

pub struct Sandbox {
    /// The command line so far.
    words: Vec<String>,
}

impl Sandbox {
    pub fn new() -> Self {
        // `unshare` ends it all when the handle is dropped. `bwrap` gives up the right to end
        // another user's process.
        let fixed = "unshare --pid --mount-proc --kill-child \
            bwrap --unshare-pid --as-pid-1 --proc /proc --dev /dev \
            --perms 0755 --dir /usr \
            --ro-bind /usr/bin /usr/bin --ro-bind /usr/lib /usr/lib --ro-bind-try /usr/lib64 /usr/lib64 \
            --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64 \
            --clearenv --setenv PATH /usr/local/bin:/usr/bin";
        Self { words: fixed.split_whitespace().map(String::from).collect() }
    }

    fn add(&mut self, words: &[&str]) {
        self.words.extend(words.iter().map(|word| word.to_string()));
    }

    pub fn mount(&mut self, source: &str, at: &str, is_writable: bool) {
        // The folders that `bwrap` makes by itself are for root alone.
        let parent = std::path::Path::new(at).parent().unwrap().to_str().unwrap();
        self.add(&["--perms", "0755", "--dir", parent]);
        self.add(&[if is_writable { "--bind" } else { "--ro-bind" }, source, at]);
    }

    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.add(&["--setenv", name, value]);
    }

    /// `network` is the command that enters its network namespace.
    pub fn spawn(mut self, network: &[&str], user: u32, group: u32, command: &[&str]) -> Process {
        let (user, group) = (format!("--reuid={user}"), format!("--regid={group}"));
        self.add(&["--remount-ro", "/", "setpriv", &user, &group, "--clear-groups"]);
        self.add(&["--no-new-privs"]);
        let words: Vec<_> = self.words.iter().map(String::as_str).collect();
        tool(&[network, &words, command].concat())
    }
}

/// The id of a sandbox's first process, as this machine knows it.
pub fn first_process(sandbox: &Process) -> String {
    let child_of = |id: &str| {
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
        children.unwrap().trim().to_owned()
    };
    let bwrap = child_of(&sandbox.child.id().unwrap().to_string());
    child_of(&bwrap)
}
