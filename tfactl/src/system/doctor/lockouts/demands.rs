//! What a stack asks of its users.

use crate::system::pam::REQUIRE_SSH_KEY;
use crate::system::pam::control::Status;
use crate::system::pam::evaluate::Analysis;
use crate::system::pam::programs::takes_one_prompt;
use crate::system::pam::role::Role;
use crate::system::pam::stack::Stack;
use crate::system::pam::syntax::Call;

pub struct Demands<'a> {
    pub nullok: bool,
    pub one_prompt: bool,
    pub key: bool,
    pub password: bool,
    pub excused_groups: Vec<&'a String>,
    /// Whether anything but those groups decides which rules an account meets.
    pub branches: bool,
}

impl<'a> Demands<'a> {
    pub fn of(stack: &'a Stack) -> Self {
        let module = || stack.calls(Role::Factor).map(|(_, call)| call);
        let analysis = Analysis::of(stack);
        let excused_group = |(index, call): (usize, &'a Call)| {
            let skipped = stack.skipped(index, call.control.action(Status::SUCCESS));
            let skipped = skipped.iter().filter(|it| it.role() == Some(Role::Factor));
            let mut words = call.arguments.iter().skip_while(|word| *word != "ingroup");
            words.nth(1).filter(|_| skipped.count() == module().count())
        };
        Self {
            nullok: module().all(|call| call.has("nullok")),
            one_prompt: module().all(takes_one_prompt),
            key: module().any(|call| call.has(REQUIRE_SSH_KEY)),
            password: analysis.find(|facts| facts.proven && facts.password.is_none()).is_none(),
            excused_groups: stack.branches().filter_map(excused_group).collect(),
            branches: stack.branches().any(|it| excused_group(it).is_none()),
        }
    }
}
