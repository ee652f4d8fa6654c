"""The names that a header would share with the standard headers of C, C++ and POSIX, or with a C library's additions.

A header defines only PREFIX_SOMETHING, so a keyword such as `int` is a harmless prefix. The ending makes the clash.
"""

import re

# Each of these, with _t, is a type: of C and POSIX, of glibc, of macOS, the BSDs and MinGW, and of C++.
_TYPES = """
    blkcnt blksize cc clock clockid cnd constraint_handler dev div errno femode fenv fexcept fpos fsblkcnt fsfilcnt gid
    glob iconv id idtype imaxdiv in_addr in_port ino key ldiv lldiv locale max_align mbstate mcontext mode mqd msglen
    msgqnum mtx nfds nlink nullptr off pid posix_tnode ptrdiff reclen regex regmatch regoff rlim rsize sa_family sem
    shmatt sig_atomic siginfo sigset size socklen speed ssize stack suseconds tcflag thrd thrd_start time timer tss
    tss_dtor ucontext uid useconds wchar wctrans wctype wint wordexp

    Lmid active_reg baud caddr comparison_fn cpu_set daddr error fpregset fsid greg gregset loff long_double lwpid
    prfpregset prgregset prpsinfo prstatus psaddr quad re_dfa reg_errcode reg_syntax register s_reg sig sigevent
    sighandler sigval

    Dl_info accmode addr aiocb audit_token boolean c_caddr cap_ioctl cap_rights cpu_subtype cpu_threadtype cpu_type
    cpulevel cpuset cpusetid cpuwhich critical ct_rune dlfunc fattributiontag fchecklv fflags fgetsigsinfo filesec
    filesec_property fixpt fp_except fp_prec fp_rnd fpunchhole fsignatures fspecread fstore fsupplement ftrimactivefile
    iconv_allocation if in6_addr integer kern_return kpaddr ksize kssize kvaddr malloc_type_id malloc_zone mpo_flags
    msg_labels natural onexit pd_entry pointer ppnum pt_entry qaddr qos_class reg rman_res rune rusage_info sa_endpoints
    sae_associd sae_connid sbintime security_token segsz semun swblk syscall_arg syscallarg u_register upl user_addr
    user_long user_off user_size user_ssize user_time user_ulong uuid uuid_string

    adopt_lock align_val allocator_arg default_sentinel defer_lock in_place nothrow nullopt try_to_lock
"""
_TYPE_FAMILIES = (
    r"(u_?)?(int|char|quad)(_fast|_least|max|ptr)?|b?float|double|_?decimal",
    r"(atomic|cookie|elf|exception|ipc_info|mach|posix_spawn|posix_trace|vm|vm32)_\w+|posix_spawnattr",
    r"(pthread|thread_state|arm_(\w+_)?state\d*)(_\w+)?",
)
_TYPE = re.compile(rf"({'|'.join([*_TYPES.split(), *_TYPE_FAMILIES])})\d*")

# Each of these, with _init, _add, _min, _max or _lower, is a function, a type or a macro.
_FUNCTIONS = """
    SYS_fanotify SYS_inotify SYS_sched_get_priority aio atomic atomic_fetch bintime cnd filesec inet6_opt inet6_option
    inet6_rth inet6_rthdr mtx posix_spawn_file_actions posix_spawnattr posix_trace_attr pthread_attr pthread_barrier
    pthread_barrierattr pthread_cond pthread_condattr pthread_mutex pthread_mutexattr pthread_rwlock pthread_rwlockattr
    pthread_spin pthread_tls sched_get_priority sem si tcp_ao uuid_unparse
"""
_MACROS = ("RLIM", "RLIM64")  # with _INFINITY


def times_name(prefix: str) -> str:
    """Of the array of grid times. Only this name yields, so that `pid` keeps pid_init and pid_step."""
    return f"{prefix}_times" if _TYPE.fullmatch(prefix) else f"{prefix}_t"


def is_taken(prefix: str) -> bool:
    return prefix in _FUNCTIONS.split() or prefix.upper() in _MACROS
