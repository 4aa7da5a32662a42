from admm_t2star.cli import main

main()
