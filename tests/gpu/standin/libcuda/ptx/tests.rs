//! Each check and each count of the interpreter, on a kernel of a few lines.

use super::counts::Counts;
use super::fault::Fault;
use super::{GlobalMemory, Launch, WARP, arithmetic, parse, run};

/// Two warps. `%rd1` is 4 KiB of zeros and `%rd2` as much that is uninitialised. `%r1` is the
/// thread's number, and `%rd3` the address of its own word in `tile`.
const PROLOGUE: &str = "
    .visible .entry test(
    .param .u64 zeros,
    .param .u64 fresh
    )
    .maxntid 64, 1, 1
    {
    .shared .align 16 .b8 tile[8192];
    .shared .align 4 .b8 other[32];
    ld.param.u64 %rd1, [zeros];
    ld.param.u64 %rd2, [fresh];
    mov.u32 %r1, %tid.x;
    mul.wide.u32 %rd3, %r1, 4;
    add.s64 %rd3, %rd3, tile;
";

fn module(body: &str) -> String {
    format!(
        "{PROLOGUE}{}\nret;\n}}",
        body.replace(';', ";\n").replace(':', ":\n")
    )
}

fn outcome(body: &str) -> Result<Counts, Fault> {
    let mut global = GlobalMemory::default();
    let zeros = global.allocate(4096);
    global.write(zeros, &[0; 4096]).unwrap();
    let launch = Launch {
        blocks: 1,
        arguments: vec![zeros, global.allocate(4096)],
    };
    let kernels = parse(&module(body)).unwrap();
    run(&kernels[0], &launch, &mut global).map_err(|at| at.fault)
}

#[track_caller]
fn assert_faults(body: &str, fault: Fault) {
    assert_eq!(outcome(body), Err(fault), "{body}");
}

#[track_caller]
fn assert_runs(body: &str) {
    assert_eq!(outcome(body).err(), None, "{body}");
}

#[test]
fn what_is_not_known_is_refused_even_where_it_is_never_reached() {
    for line in [
        "add.f32 %r2, %r1, %r1",
        "add.s32 %r2, %r1",
        "mov.u32 %r2, %laneid",
        "mov.u32 %tid.x, 1",
        "ld.local.u32 %r2, [%rd1]",
        "ld.global.v4.u32 {%r2, %r3}, [%rd1]",
        "st.shared.u8 [%rd3], %r1",
        "bar.sync 1",
        "bra nowhere",
        ".local .align 4 .b8 stack[4]",
    ] {
        let error = parse(&module(&format!("ret;{line};"))).err().unwrap();
        assert!(error.ends_with(line), "{error}");
    }
}

#[test]
fn an_access_stays_within_its_allocation_or_variable() {
    assert_runs("ld.global.u32 %r2, [%rd1+4092]; st.shared.u32 [%rd3+7936], 0;");
    assert_faults("ld.global.u32 %r2, [%rd1+4096];", Fault::OutOfBounds);
    assert_faults("st.global.u32 [%rd1+-4], 0;", Fault::OutOfBounds);
    assert_faults(
        "atom.global.add.u64 %rd4, [%rd1+4096], 1;",
        Fault::OutOfBounds,
    );
    assert_faults("st.shared.u32 [%rd3+7940], 0;", Fault::OutOfBounds);
    assert_faults("ld.shared.u8 %r2, [other+-1];", Fault::OutOfBounds);
    assert_faults("ld.global.u32 %r2, [%rd3];", Fault::OutOfBounds);
    assert_faults("ld.shared.u32 %r2, [%rd1];", Fault::OutOfBounds);
}

#[test]
fn an_access_is_aligned_to_its_whole_size() {
    assert_faults("ld.global.u32 %r2, [%rd1+2];", Fault::Misaligned);
    assert_faults("st.global.v2.u64 [%rd1+8], {0, 0};", Fault::Misaligned);
    assert_faults("st.shared.u32 [%rd3+1], 0;", Fault::Misaligned);
    assert_faults("ld.shared.u64 %rd4, [other];", Fault::Misaligned);
}

#[test]
fn nothing_is_read_before_it_is_written() {
    assert_runs("st.global.u32 [%rd2], 0; ld.global.u32 %r2, [%rd2];");
    assert_faults(
        "st.global.u32 [%rd2], 0; ld.global.u64 %rd4, [%rd2];",
        Fault::UninitialisedMemory,
    );
    assert_faults(
        "atom.global.add.u64 %rd4, [%rd2], 1;",
        Fault::UninitialisedMemory,
    );
    assert_faults(
        "bar.sync 0; ld.shared.u32 %r2, [%rd3];",
        Fault::UninitialisedMemory,
    );
    let set_in_most = "setp.ne.s32 %p1, %r1, 5; @%p1 mov.u32 %r2, 0;";
    assert_runs(&format!("{set_in_most} @%p1 mov.u32 %r3, %r2;"));
    assert_faults(
        &format!("{set_in_most} mov.u32 %r3, %r2;"),
        Fault::UninitialisedRegister,
    );
}

#[test]
fn a_write_races_with_any_use_by_another_thread_until_a_barrier() {
    let fill = "st.shared.u32 [%rd3], 0; bar.sync 0;";
    let read = "ld.shared.u32 %r2, [tile];";
    let write = "st.shared.u32 [tile], 1;";
    // Thread 1 is in the warp of thread 0, and thread 40 is not.
    for other in [0, 1, 40] {
        let choose = format!("setp.eq.s32 %p1, %r1, 0; setp.eq.s32 %p2, %r1, {other};");
        for (first, second) in [(read, read), (read, write), (write, read), (write, write)] {
            let pair = |between| format!("{fill} {choose} @%p1 {first} {between} @%p2 {second}");
            assert_runs(&pair("bar.sync 0;"));
            if other == 0 || (first, second) == (read, read) {
                assert_runs(&pair(""));
            } else {
                assert_faults(&pair(""), Fault::Race);
            }
        }
    }
    assert_faults(
        &format!("{fill} {read} setp.eq.s32 %p1, %r1, 0; @%p1 {write}"),
        Fault::Race,
    );
}

#[test]
fn all_threads_reach_the_same_barrier() {
    for threads in [1, 32] {
        let split = format!("setp.lt.u32 %p1, %r1, {threads}; @%p1 bra apart;");
        assert_runs(&format!("{split} mov.u32 %r2, 0; apart: bar.sync 0;"));
        assert_faults(
            &format!("{split} bar.sync 0; apart:"),
            Fault::DivergentBarrier,
        );
        let two = format!("{split} bar.sync 0; ret; apart: bar.sync 0;");
        assert_faults(&two, Fault::DivergentBarrier);
    }
}

#[test]
fn a_kernel_that_never_ends_is_stopped() {
    assert_faults("again: bra again;", Fault::EndlessLoop);
}

#[test]
fn an_instruction_counts_once_for_each_thread_that_reaches_it() {
    let empty = outcome("").unwrap().instructions;
    let body = "setp.ge.u32 %p1, %r1, 3; @%p1 bra past; ld.global.u32 %r2, [%rd1]; past:";
    let counts = outcome(body).unwrap();
    assert_eq!(
        (empty, counts.instructions, counts.loads),
        (6 * 64, 8 * 64 + 3, 3)
    );
}

/// The counts for one warp, whose threads are `stride` bytes apart from `base` on.
fn strided(base: &str, stride: usize, access: &str) -> Counts {
    let one_warp = "setp.ge.u32 %p1, %r1, 32; @%p1 ret;";
    let address = format!("mul.wide.u32 %rd4, %r1, {stride}; add.s64 %rd4, %rd4, {base};");
    outcome(&format!("{one_warp} {address} {access}")).unwrap()
}

#[test]
fn a_transaction_moves_an_aligned_sector() {
    for (stride, offset, transactions) in [(0, 0, 1), (4, 0, 4), (4, 4, 5), (8, 0, 8), (64, 0, 32)]
    {
        let counts = strided(
            "%rd1",
            stride,
            &format!("ld.global.u32 %r2, [%rd4+{offset}];"),
        );
        assert_eq!(counts.transactions, transactions, "{stride}");
    }
}

#[test]
fn different_words_in_one_bank_conflict() {
    let word = "st.shared.u32 [%rd4], 0;";
    let vector = "st.shared.v4.u32 [%rd4], {0, 0, 0, 0};";
    for (access, stride, conflicts) in [
        (word, 4, 0),
        (word, 8, 1),
        (word, 128, 31),
        (word, 132, 0),
        (vector, 16, 0),
        (vector, 32, 4),
        (vector, 128, 28),
        (vector, 144, 0),
    ] {
        assert_eq!(
            strided("tile", stride, access).bank_conflicts,
            conflicts,
            "{access} {stride}"
        );
    }
    let broadcast = outcome("st.shared.u32 [%rd3], 0; bar.sync 0; ld.shared.u32 %r2, [tile];");
    assert_eq!(broadcast.unwrap().bank_conflicts, 0);
}

#[test]
fn arithmetic_follows_the_manual_at_its_edges() {
    let cases: [(&str, [u64; 4], u64); 10] = [
        ("add.s32", [0xFFFF_FFFF, 2, 0, 0], 1),
        ("shl.b32", [1, 32, 0, 0], 0),
        ("shr.s32", [0x8000_0000, 40, 0, 0], 0xFFFF_FFFF),
        ("min.s32", [0x8000_0000, 1, 0, 0], 0x8000_0000),
        ("mul.wide.u32", [u64::MAX, 2, 0, 0], 0x1_FFFF_FFFE),
        ("clz.b32", [0, 0, 0, 0], 32),
        ("bfind.shiftamt.u32", [0, 0, 0, 0], 0xFFFF_FFFF),
        (
            "prmt.b32",
            [0x3322_1180, 0x7766_5544, 0x9841, 0],
            0x00FF_4411,
        ),
        ("bfi.b32", [0xFF, 0, 28, 8], 0xF000_0000),
        ("bfi.b64", [0, 0xFFF, 4, 4], 0xF0F),
    ];
    for (opcode, operands, expected) in cases {
        let operands = operands.map(|operand| [operand; WARP]);
        let mut result = [0; WARP];
        (arithmetic::function(opcode).unwrap().apply)(operands.each_ref(), &mut result);
        assert_eq!(result, [expected; WARP], "{opcode}");
    }
}
