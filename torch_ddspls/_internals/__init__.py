"""Every use of torch's private names, of stack frames and of `gc`. Each may be missing."""
