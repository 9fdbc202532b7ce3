from stochcore._cli import main

main()
