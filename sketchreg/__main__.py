from sketchreg.cli.main import main

main()
