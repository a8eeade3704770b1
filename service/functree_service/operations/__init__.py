"""Operations that run in compute processes, apart from the HTTP process."""
