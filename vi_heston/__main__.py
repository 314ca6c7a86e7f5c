from vi_heston.cli import main

main()
